CREATE TABLE exapps (
    id         TEXT PRIMARY KEY,
    name       TEXT NOT NULL,
    version    TEXT NOT NULL,
    secret     TEXT NOT NULL,
    url        TEXT NOT NULL,
    is_system  BOOLEAN NOT NULL,
    schemes    TEXT NOT NULL, -- names, with spaces between
    required   TEXT NOT NULL, -- scopes, in the same way
    optional   TEXT NOT NULL,
    withheld   TEXT NOT NULL, -- those of the optional ones that it does not get
    enabled    BOOLEAN NOT NULL DEFAULT FALSE,
    checked    BIGINT NOT NULL DEFAULT 0,   -- its last heartbeat
    progress   INTEGER NOT NULL DEFAULT -1, -- of its setting itself up; negative until it reports
    init_error TEXT NOT NULL DEFAULT ''
);

-- The users whom an app may act for.
CREATE TABLE exapp_users (
    app_id  TEXT NOT NULL REFERENCES exapps ON DELETE CASCADE,
    user_id TEXT NOT NULL REFERENCES users ON DELETE CASCADE,
    PRIMARY KEY (user_id, app_id)
);

-- An app's configuration has the empty owner and no user; a preference has its user as both.
CREATE TABLE exapp_values (
    id        SERIAL_KEY,
    app_id    TEXT NOT NULL REFERENCES exapps ON DELETE CASCADE,
    owner     TEXT NOT NULL,
    user_id   TEXT REFERENCES users ON DELETE CASCADE,
    name      TEXT NOT NULL,
    value     TEXT NOT NULL,
    sensitive BOOLEAN NOT NULL,
    UNIQUE (app_id, owner, name)
);

-- An unregistered bot is kept inactive, so that it comes back with its secret and its conversations.
CREATE TABLE bots (
    id          SERIAL_KEY,
    app_id      TEXT NOT NULL REFERENCES exapps ON DELETE CASCADE,
    route       TEXT NOT NULL,
    name        TEXT NOT NULL,
    description TEXT NOT NULL,
    secret      TEXT NOT NULL,
    active      BOOLEAN NOT NULL,
    errors      BIGINT NOT NULL DEFAULT 0, -- in a row
    error_time  BIGINT NOT NULL DEFAULT 0,
    error_text  TEXT NOT NULL DEFAULT '',
    UNIQUE (app_id, route)
);

CREATE TABLE room_bots (
    room_id  BIGINT NOT NULL REFERENCES rooms ON DELETE CASCADE,
    bot_id   BIGINT NOT NULL REFERENCES bots ON DELETE CASCADE,
    added_by TEXT REFERENCES users ON DELETE SET NULL,
    PRIMARY KEY (room_id, bot_id)
);
