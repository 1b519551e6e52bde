ALTER TABLE users ADD COLUMN quota BIGINT NOT NULL DEFAULT -1; -- bytes; negative for none
ALTER TABLE user_groups ADD COLUMN display_name TEXT NOT NULL DEFAULT '';

CREATE TABLE profiles (
    user_id TEXT NOT NULL REFERENCES users ON DELETE CASCADE,
    field   TEXT NOT NULL,
    value   TEXT NOT NULL,
    PRIMARY KEY (user_id, field)
);

CREATE TABLE subadmins (
    user_id  TEXT NOT NULL REFERENCES users ON DELETE CASCADE,
    group_id TEXT NOT NULL REFERENCES user_groups ON DELETE CASCADE,
    PRIMARY KEY (user_id, group_id)
);

CREATE TABLE disabled_apps (id TEXT PRIMARY KEY);

CREATE TABLE private_data (
    user_id TEXT NOT NULL REFERENCES users ON DELETE CASCADE,
    store   TEXT NOT NULL,
    name    TEXT NOT NULL,
    value   TEXT NOT NULL,
    PRIMARY KEY (user_id, store, name)
);

CREATE TABLE activities (
    id      SERIAL_KEY,
    user_id TEXT NOT NULL REFERENCES users ON DELETE CASCADE,
    actor   TEXT NOT NULL,
    app     TEXT NOT NULL,
    type    TEXT NOT NULL,
    subject TEXT NOT NULL,
    path    TEXT NOT NULL,
    file_id BIGINT NOT NULL,
    created BIGINT NOT NULL
);
CREATE INDEX activities_user ON activities (user_id, id);

-- Files and folders. Only a user's root has an owner, and only it has no parent.
CREATE TABLE nodes (
    id        SERIAL_KEY,
    parent_id BIGINT,
    owner     TEXT UNIQUE REFERENCES users,
    name      TEXT NOT NULL,
    blob_name TEXT NOT NULL, -- empty for a folder
    size      BIGINT NOT NULL,
    modified  BIGINT NOT NULL,
    etag      TEXT NOT NULL,
    UNIQUE (parent_id, name)
);
CREATE INDEX nodes_blob ON nodes (blob_name);

CREATE TABLE node_properties (
    node_id   BIGINT NOT NULL REFERENCES nodes ON DELETE CASCADE,
    namespace TEXT NOT NULL,
    name      TEXT NOT NULL,
    value     TEXT NOT NULL, -- XML
    PRIMARY KEY (node_id, namespace, name)
);

-- Blobs to remove from the disk once due, unless a node has them then.
CREATE TABLE loose_blobs (
    name TEXT PRIMARY KEY,
    due  BIGINT NOT NULL
);

-- Changes to files and shares lock this row.
INSERT INTO secrets (name, value) VALUES ('files lock', '');

CREATE TABLE shares (
    id          SERIAL_KEY,
    node_id     BIGINT NOT NULL REFERENCES nodes ON DELETE CASCADE,
    sharer      TEXT NOT NULL REFERENCES users ON DELETE CASCADE,
    type        INTEGER NOT NULL,
    recipient   TEXT NOT NULL,
    permissions INTEGER NOT NULL,
    token       TEXT NOT NULL,
    password    TEXT NOT NULL,
    expires     BIGINT NOT NULL, -- the start of its last day in UTC, or 0
    note        TEXT NOT NULL,
    label       TEXT NOT NULL,
    created     BIGINT NOT NULL
);
CREATE INDEX shares_node ON shares (node_id);
CREATE INDEX shares_sharer ON shares (sharer);
CREATE INDEX shares_recipient ON shares (recipient);
CREATE INDEX shares_token ON shares (token);

-- What a recipient has made of a share: renamed it, or hidden it under the empty name.
CREATE TABLE mounts (
    share_id BIGINT NOT NULL REFERENCES shares ON DELETE CASCADE,
    user_id  TEXT NOT NULL REFERENCES users ON DELETE CASCADE,
    name     TEXT NOT NULL,
    PRIMARY KEY (share_id, user_id)
);

-- An offer outlives its share until the peer has heard of the end.
CREATE TABLE offers (
    share_id  BIGINT PRIMARY KEY,
    peer      TEXT NOT NULL,
    form      TEXT NOT NULL,
    delivered BOOLEAN NOT NULL DEFAULT FALSE
);

-- Without a user, it has been declined and the peer has yet to hear of that.
CREATE TABLE remote_shares (
    id        SERIAL_KEY,
    user_id   TEXT REFERENCES users ON DELETE SET NULL,
    peer      TEXT NOT NULL,
    remote_id TEXT NOT NULL,
    token     TEXT NOT NULL,
    name      TEXT NOT NULL,
    owner     TEXT NOT NULL,
    accepted  BOOLEAN NOT NULL DEFAULT FALSE,
    told      BOOLEAN NOT NULL DEFAULT FALSE,
    folder    BOOLEAN NOT NULL DEFAULT FALSE, -- as last seen
    UNIQUE (remote_id, token, peer)
);
CREATE INDEX remote_shares_user ON remote_shares (user_id);
