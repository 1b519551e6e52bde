-- Times are Unix seconds. SERIAL_KEY is a primary key that counts up and is never reused.

CREATE TABLE secrets (
    name  TEXT PRIMARY KEY,
    value TEXT NOT NULL
);

CREATE TABLE users (
    id           TEXT PRIMARY KEY,
    folded_id    TEXT NOT NULL UNIQUE,
    display_name TEXT NOT NULL,
    folded_name  TEXT NOT NULL,
    password     TEXT NOT NULL,
    enabled      BOOLEAN NOT NULL DEFAULT TRUE,
    epoch        BIGINT NOT NULL,               -- changes when all logins are revoked
    evicting     BOOLEAN NOT NULL DEFAULT FALSE -- live sessions of an older epoch may remain
);
CREATE INDEX users_evicting ON users (id) WHERE evicting;

CREATE TABLE user_groups (
    id        TEXT PRIMARY KEY,
    folded_id TEXT NOT NULL UNIQUE
);

CREATE TABLE group_members (
    group_id TEXT NOT NULL REFERENCES user_groups ON DELETE CASCADE,
    user_id  TEXT NOT NULL REFERENCES users ON DELETE CASCADE,
    PRIMARY KEY (group_id, user_id)
);
CREATE INDEX group_members_user ON group_members (user_id);

CREATE TABLE tokens (
    hash    TEXT PRIMARY KEY,
    user_id TEXT NOT NULL REFERENCES users ON DELETE CASCADE,
    epoch   BIGINT NOT NULL,
    kind    TEXT NOT NULL,
    name    TEXT NOT NULL,
    created BIGINT NOT NULL
);
CREATE INDEX tokens_user ON tokens (user_id);

CREATE TABLE login_flows (
    poll_hash TEXT PRIMARY KEY,
    flow_hash TEXT NOT NULL UNIQUE,
    client    TEXT NOT NULL,
    network   TEXT NOT NULL,
    expires   BIGINT NOT NULL,
    user_id   TEXT REFERENCES users ON DELETE CASCADE,
    epoch     BIGINT NOT NULL DEFAULT 0
);
CREATE INDEX login_flows_network ON login_flows (network);
CREATE INDEX login_flows_expires ON login_flows (expires);

CREATE TABLE rooms (
    id            SERIAL_KEY,
    token         TEXT NOT NULL UNIQUE,
    type          INTEGER NOT NULL,
    name          TEXT NOT NULL,
    password      TEXT NOT NULL DEFAULT '',
    pair          TEXT UNIQUE, -- the two users of a one-to-one, sorted, with / between
    call_started  BIGINT NOT NULL DEFAULT 0,
    last_activity BIGINT NOT NULL,
    last_message  BIGINT NOT NULL DEFAULT 0,
    comments      BIGINT NOT NULL DEFAULT 0
);

CREATE TABLE attendees (
    id                  SERIAL_KEY,
    room_id             BIGINT NOT NULL REFERENCES rooms ON DELETE CASCADE,
    actor_type          TEXT NOT NULL,
    actor_id            TEXT NOT NULL,
    guest_name          TEXT NOT NULL DEFAULT '',
    role                INTEGER NOT NULL,
    last_read           BIGINT NOT NULL,
    read_comments       BIGINT NOT NULL,
    last_mention        BIGINT NOT NULL DEFAULT 0,
    last_direct_mention BIGINT NOT NULL DEFAULT 0,
    modified            BIGINT NOT NULL,
    UNIQUE (room_id, actor_type, actor_id)
);
CREATE INDEX attendees_actor ON attendees (actor_id, actor_type);

CREATE TABLE room_sessions (
    id          TEXT PRIMARY KEY,
    room_id     BIGINT NOT NULL REFERENCES rooms ON DELETE CASCADE,
    attendee_id BIGINT NOT NULL REFERENCES attendees ON DELETE CASCADE,
    cookie_hash TEXT NOT NULL,
    device      TEXT NOT NULL,
    in_call     INTEGER NOT NULL DEFAULT 0,
    last_ping   BIGINT NOT NULL
);
CREATE INDEX room_sessions_room ON room_sessions (room_id, cookie_hash);
CREATE INDEX room_sessions_attendee ON room_sessions (attendee_id);

CREATE TABLE messages (
    id           SERIAL_KEY,
    room_id      BIGINT NOT NULL REFERENCES rooms ON DELETE CASCADE,
    comments     BIGINT NOT NULL, -- in the room up to here, so that unread ones need no counting
    actor_type   TEXT NOT NULL,
    actor_id     TEXT NOT NULL,
    actor_name   TEXT NOT NULL,
    created      BIGINT NOT NULL,
    body         TEXT NOT NULL,
    parameters   TEXT NOT NULL,
    system_kind  TEXT NOT NULL,
    reference_id TEXT NOT NULL,
    parent_id    BIGINT NOT NULL
);
CREATE INDEX messages_room ON messages (room_id, id);
