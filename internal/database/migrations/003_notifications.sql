ALTER TABLE tokens ADD COLUMN number BIGINT NOT NULL DEFAULT 0; -- chosen once a device registers with it
ALTER TABLE tokens ADD COLUMN used BIGINT NOT NULL DEFAULT 0;   -- to within a day

CREATE TABLE notifications (
    id          SERIAL_KEY,
    user_id     TEXT NOT NULL REFERENCES users ON DELETE CASCADE,
    app         TEXT NOT NULL,
    object_type TEXT NOT NULL,
    object_id   TEXT NOT NULL,
    position    BIGINT NOT NULL,
    subject     TEXT NOT NULL, -- rich text, as JSON
    message     TEXT NOT NULL, -- the same
    link        TEXT NOT NULL,
    created     BIGINT NOT NULL
);
CREATE INDEX notifications_user ON notifications (user_id, id);
CREATE INDEX notifications_object ON notifications (object_id, user_id);

CREATE TABLE user_keys (
    user_id     TEXT PRIMARY KEY REFERENCES users ON DELETE CASCADE,
    private_key TEXT NOT NULL -- PKCS #1, in base64
);

CREATE TABLE devices (
    id              SERIAL_KEY,
    user_id         TEXT NOT NULL REFERENCES users ON DELETE CASCADE,
    token_hash      TEXT NOT NULL UNIQUE REFERENCES tokens ON DELETE CASCADE ON UPDATE CASCADE,
    identifier      TEXT NOT NULL,
    public_key      TEXT NOT NULL,
    push_token_hash TEXT NOT NULL,
    proxy           TEXT NOT NULL,
    talk            BOOLEAN NOT NULL
);
CREATE INDEX devices_user ON devices (user_id);
CREATE INDEX devices_proxy ON devices (proxy, identifier);

-- No node but the sender posts to a proxy before it is due.
CREATE TABLE push_proxies (
    url      TEXT PRIMARY KEY,
    sender   TEXT NOT NULL DEFAULT '',
    due_ms   BIGINT NOT NULL DEFAULT 0,
    failures INTEGER NOT NULL DEFAULT 0
);

CREATE TABLE push_queue (
    id              SERIAL_KEY,
    device_id       BIGINT NOT NULL REFERENCES devices ON DELETE CASCADE,
    proxy           TEXT NOT NULL,
    kind            TEXT NOT NULL,
    notification_id BIGINT NOT NULL,
    turn            INTEGER NOT NULL, -- the lower goes first
    expires         BIGINT NOT NULL
);
CREATE INDEX push_queue_proxy ON push_queue (proxy, turn, id);
CREATE INDEX push_queue_device ON push_queue (device_id);

-- The push proxy's own tables.
CREATE TABLE proxy_devices (
    id         SERIAL_KEY,
    identifier TEXT NOT NULL,
    user_key   TEXT NOT NULL, -- SPKI, in base64
    token      TEXT NOT NULL,
    token_hash TEXT NOT NULL,
    talk       BOOLEAN NOT NULL,
    UNIQUE (identifier, user_key)
);
CREATE INDEX proxy_devices_token ON proxy_devices (token_hash);

CREATE TABLE proxy_queue (
    id        SERIAL_KEY,
    device_id BIGINT NOT NULL REFERENCES proxy_devices ON DELETE CASCADE,
    provider  TEXT NOT NULL,
    subject   TEXT NOT NULL, -- encrypted
    signature TEXT NOT NULL,
    priority  TEXT NOT NULL,
    type      TEXT NOT NULL,
    attempts  INTEGER NOT NULL DEFAULT 0,
    due_ms    BIGINT NOT NULL,
    expires   BIGINT NOT NULL
);
CREATE INDEX proxy_queue_due ON proxy_queue (provider, due_ms);
CREATE INDEX proxy_queue_device ON proxy_queue (device_id, attempts, id);
