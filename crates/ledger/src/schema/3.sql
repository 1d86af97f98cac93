-- Each request for approval that has come to an end. The key is what makes that happen once.
-- One that was committed also has its place and its leaf in the log of Trust Receipts.
CREATE TABLE outcomes (
    nonce      TEXT PRIMARY KEY,
    request_id TEXT NOT NULL UNIQUE,
    sequence   INTEGER NOT NULL,
    place      INTEGER UNIQUE,
    leaf       BLOB
) STRICT;

CREATE INDEX approvals_by_user ON entries (uid) WHERE kind = 'approval';

-- The latest state of each directory of approvers, by the thumbprint of its key.
CREATE TABLE directories (
    key       TEXT PRIMARY KEY,
    uid       INTEGER NOT NULL,
    directory TEXT NOT NULL
) STRICT;

PRAGMA user_version = 3;
