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
    size       INTEGER NOT NULL,     -- of its fields and body
    discovered INTEGER NOT NULL,     -- 1 if a sitemap lists it
    UNIQUE (key, variant)
) STRICT;
CREATE INDEX entries_by_use ON entries (used_at);
CREATE INDEX entries_by_size ON entries (size);

CREATE TABLE tags (
    tag   TEXT    NOT NULL,
    entry INTEGER NOT NULL REFERENCES entries ON DELETE CASCADE,
    PRIMARY KEY (tag, entry)
) STRICT, WITHOUT ROWID;
CREATE INDEX tags_by_entry ON tags (entry);

-- One row, so that nothing need add up the entries. `keys` and `discovered` count a key once for all its variants.
CREATE TABLE totals (footprint INTEGER NOT NULL, size INTEGER NOT NULL, keys INTEGER NOT NULL, discovered INTEGER NOT NULL) STRICT;
INSERT INTO totals VALUES (0, 0, 0, 0);
CREATE TRIGGER count_in BEFORE INSERT ON entries BEGIN
    UPDATE totals SET footprint = footprint + new.footprint, size = size + new.size,
        keys = keys + NOT EXISTS (SELECT 1 FROM entries WHERE key = new.key),
        discovered = discovered + (new.discovered AND NOT EXISTS (SELECT 1 FROM entries e WHERE key = new.key AND e.discovered));
END;
CREATE TRIGGER count_out AFTER DELETE ON entries BEGIN
    UPDATE totals SET footprint = footprint - old.footprint, size = size - old.size,
        keys = keys - NOT EXISTS (SELECT 1 FROM entries WHERE key = old.key),
        discovered = discovered - (old.discovered AND NOT EXISTS (SELECT 1 FROM entries e WHERE key = old.key AND e.discovered));
END;

PRAGMA user_version = 1;
