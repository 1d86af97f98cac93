-- `record` is the signed revocation. It is held against its receipt each time that it is used.
CREATE TABLE revocations (sequence INTEGER PRIMARY KEY, receipt TEXT NOT NULL, record TEXT NOT NULL) STRICT;
CREATE INDEX revocations_by_receipt ON revocations (receipt);

-- JSON by name: `standing`, `anchor:RECEIPT` and `claim:NONCE`.
CREATE TABLE notes (name TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT, WITHOUT ROWID;

PRAGMA user_version = 1;
