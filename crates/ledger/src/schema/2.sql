-- The entry's Acta receipts, as a JSON array.
ALTER TABLE entries ADD COLUMN acta TEXT;
CREATE INDEX entries_of_receipt ON entries (delegation_id);

-- The checkpoints that a timestamp authority has stamped. Others are signed when they are asked for.
CREATE TABLE checkpoints (
    tree_size INTEGER PRIMARY KEY,
    note      TEXT NOT NULL,
    token     BLOB NOT NULL
) STRICT;

PRAGMA user_version = 2;
