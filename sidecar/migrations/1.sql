-- Format version 1 of the index. A released migration is never edited: add the next file.
CREATE TABLE entries (
    id         INTEGER PRIMARY KEY,  -- names the body's chunk files
    key        TEXT    NOT NULL,
    variant    BLOB    NOT NULL,
    head       BLOB    NOT NULL,     -- JSON
    checksum   INTEGER NOT NULL,     -- CRC-32 of id, length, key and head
    length     INTEGER NOT NULL,     -- of the body
    footprint  INTEGER NOT NULL,     -- of its files
    expired_at INTEGER,              -- set by a soft purge; times are Unix milliseconds
    used_at    INTEGER NOT NULL,
    UNIQUE (key, variant)
) STRICT;
CREATE INDEX entries_by_use ON entries (used_at);

CREATE TABLE tags (
    tag   TEXT    NOT NULL,
    entry INTEGER NOT NULL REFERENCES entries ON DELETE CASCADE,
    PRIMARY KEY (tag, entry)
) STRICT, WITHOUT ROWID;
CREATE INDEX tags_by_entry ON tags (entry);

-- One row, so that a start need not add up the entries.
CREATE TABLE totals (footprint INTEGER NOT NULL) STRICT;
INSERT INTO totals VALUES (0);
CREATE TRIGGER count_in AFTER INSERT ON entries BEGIN UPDATE totals SET footprint = footprint + new.footprint; END;
CREATE TRIGGER count_out AFTER DELETE ON entries BEGIN UPDATE totals SET footprint = footprint - old.footprint; END;

PRAGMA user_version = 1;
