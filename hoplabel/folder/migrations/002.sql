-- What each board holds of a build that is revised in place. hoplabel/controller/holdings.py explains them.
ALTER TABLE boards ADD COLUMN image BLOB NOT NULL DEFAULT x'';
ALTER TABLE boards ADD COLUMN ordered BLOB NOT NULL DEFAULT x'';
ALTER TABLE boards ADD COLUMN is_absent INTEGER NOT NULL DEFAULT 0;
