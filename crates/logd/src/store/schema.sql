-- Both engines take this, once BYTES and EXACTLY are replaced with their own words.

-- `entry` is a leaf, and `hashes` are those of the subtrees that it completes, the lowest first.
-- `subject` is what there may be only one entry for.
CREATE TABLE IF NOT EXISTS drp_entries (
    sequence BIGINT PRIMARY KEY,
    kind     TEXT NOT NULL,
    subject  TEXT EXACTLY UNIQUE,
    entry    TEXT NOT NULL,
    payload  TEXT NOT NULL,
    hashes   BYTES NOT NULL
);
CREATE INDEX IF NOT EXISTS drp_revocations ON drp_entries (sequence) WHERE kind = 'revocation';
