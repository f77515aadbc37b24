-- What each board lacks besides a build and an application. hoplabel/controller/records.py explains them.
ALTER TABLE boards ADD COLUMN lacks INTEGER NOT NULL DEFAULT 0;
ALTER TABLE boards ADD COLUMN envelopes BLOB NOT NULL DEFAULT x'';

-- The numbers of the reports that have come from each node, in runs.
CREATE TABLE reports (
    name TEXT NOT NULL,
    first INTEGER NOT NULL,
    last INTEGER NOT NULL,
    PRIMARY KEY (name, first)
) WITHOUT ROWID
