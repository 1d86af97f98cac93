-- `record` is the signed revocation. It is held against its receipt each time that it is used.
-- Its place is no key: the log could fill that beforehand with a record from a tree of its own.
CREATE TABLE revocations (receipt TEXT, record TEXT, PRIMARY KEY (receipt, record)) STRICT, WITHOUT ROWID;

-- JSON by name: `standing`, `anchor:RECEIPT` and `claim:NONCE`.
CREATE TABLE notes (name TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT, WITHOUT ROWID;

PRAGMA user_version = 1;
