-- `entry` and `payload` are canonical JSON. The other columns repeat parts of them for look-up.
CREATE TABLE entries (
    sequence      INTEGER PRIMARY KEY,
    kind          TEXT NOT NULL,
    delegation_id TEXT,
    session_id    TEXT,
    uid           INTEGER NOT NULL,
    entry         TEXT NOT NULL,
    payload       TEXT NOT NULL
) STRICT;

CREATE INDEX entries_by_receipt ON entries (delegation_id, kind);
CREATE INDEX entries_by_session ON entries (session_id);

-- The hashes of the tree's complete subtrees, in the order in which they were completed.
CREATE TABLE hashes (
    position INTEGER PRIMARY KEY,
    hash     BLOB NOT NULL
) STRICT;

-- These stop accidents. Tampering is what the chain is for.
CREATE TRIGGER entries_stay BEFORE DELETE ON entries
BEGIN SELECT RAISE(ABORT, 'the log is append-only'); END;
CREATE TRIGGER entries_do_not_change BEFORE UPDATE ON entries
BEGIN SELECT RAISE(ABORT, 'the log is append-only'); END;

PRAGMA user_version = 1;
