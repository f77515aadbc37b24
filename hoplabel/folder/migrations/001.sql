-- Single values, each as JSON.
CREATE TABLE facts (name TEXT PRIMARY KEY, value BLOB NOT NULL);

-- What `flash` has written to which board, in the order of flashing.
CREATE TABLE ledger (
    name TEXT PRIMARY KEY,
    board TEXT NOT NULL,
    port TEXT NOT NULL,
    build TEXT NOT NULL,
    air TEXT NOT NULL,
    link TEXT NOT NULL,
    app TEXT NOT NULL
);

-- What the controller has learnt of each board.
CREATE TABLE boards (
    name TEXT PRIMARY KEY,
    build TEXT NOT NULL DEFAULT '',
    app TEXT NOT NULL DEFAULT '',
    firmware TEXT,
    online INTEGER,
    last_seen REAL,
    is_straggler INTEGER NOT NULL DEFAULT 0
);

-- Arrivals and the results of commands, until they are published. A result has no payload and no arrival.
CREATE TABLE outbox (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    scope TEXT NOT NULL,
    name TEXT NOT NULL,
    payload BLOB,
    json TEXT NOT NULL,
    arrival TEXT UNIQUE
);

-- Commands from MQTT, until they have a result. The scope is node, group or all.
CREATE TABLE commands (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    scope TEXT NOT NULL,
    name TEXT NOT NULL,
    payload BLOB NOT NULL,
    received REAL NOT NULL,
    expires REAL,
    has_started INTEGER NOT NULL DEFAULT 0
);
