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
    era        INTEGER NOT NULL,     -- 0 for one of the application's own values; see `totals`
    expires_at INTEGER,              -- of a value
    UNIQUE (key, variant)
) STRICT;
CREATE INDEX entries_by_use ON entries (era, used_at);
CREATE INDEX entries_by_size ON entries (era, size);
CREATE INDEX entries_by_expiry ON entries (expires_at) WHERE expires_at IS NOT NULL;

CREATE TABLE tags (
    tag   TEXT    NOT NULL,
    entry INTEGER NOT NULL REFERENCES entries ON DELETE CASCADE,
    PRIMARY KEY (tag, entry)
) STRICT, WITHOUT ROWID;
CREATE INDEX tags_by_entry ON tags (entry);

CREATE TABLE uploads (
    id              INTEGER PRIMARY KEY,  -- names the chunk files, as it will once it is an entry
    key             TEXT    NOT NULL UNIQUE,
    length          INTEGER NOT NULL,
    head            BLOB    NOT NULL,
    rewritten_start INTEGER NOT NULL DEFAULT 0,  -- checksums in this span are made anew when it is finalized
    rewritten_end   INTEGER NOT NULL DEFAULT 0
) STRICT;

-- What has been written; no two touch.
CREATE TABLE upload_ranges (
    upload INTEGER NOT NULL REFERENCES uploads ON DELETE CASCADE,
    start  INTEGER NOT NULL,
    end    INTEGER NOT NULL,
    PRIMARY KEY (upload, start)
) STRICT, WITHOUT ROWID;

-- A row for each era, so that nothing need add up the entries. Values are of era 0, and responses are stored in the last.
-- A purge of every response begins a new one. `keys` and `discovered` count a key once for all its variants.
CREATE TABLE totals (
    era        INTEGER PRIMARY KEY,
    footprint  INTEGER NOT NULL DEFAULT 0,
    size       INTEGER NOT NULL DEFAULT 0,
    entries    INTEGER NOT NULL DEFAULT 0,
    keys       INTEGER NOT NULL DEFAULT 0,
    discovered INTEGER NOT NULL DEFAULT 0
) STRICT;
INSERT INTO totals (era) VALUES (0), (1);

-- The others only wait to be deleted. The plus keeps SQLite from searching by era.
CREATE VIEW live AS SELECT * FROM entries WHERE +era = 0 OR +era = (SELECT max(era) FROM totals);

-- The first 64 hosts in the keys of the last era, and '' for any more.
CREATE TABLE hosts (host TEXT PRIMARY KEY) STRICT, WITHOUT ROWID;

CREATE TRIGGER count_in BEFORE INSERT ON entries BEGIN
    UPDATE totals SET footprint = footprint + new.footprint, size = size + new.size, entries = entries + 1,
        keys = keys + NOT EXISTS (SELECT 1 FROM entries e WHERE key = new.key AND +e.era = new.era),
        discovered = discovered
            + (new.discovered AND NOT EXISTS (SELECT 1 FROM entries e WHERE key = new.key AND +e.era = new.era AND e.discovered))
    WHERE era = new.era;
    INSERT OR IGNORE INTO hosts SELECT iif((SELECT count(*) FROM hosts) < 64, substr(rest, 1, instr(rest, ' ') - 1), '')
    FROM (SELECT substr(new.key, instr(new.key, ' ') + 1) AS rest) WHERE new.era > 0;
END;
CREATE TRIGGER count_out AFTER DELETE ON entries BEGIN
    UPDATE totals SET footprint = footprint - old.footprint, size = size - old.size, entries = entries - 1,
        keys = keys - NOT EXISTS (SELECT 1 FROM entries e WHERE key = old.key AND +e.era = old.era),
        discovered = discovered
            - (old.discovered AND NOT EXISTS (SELECT 1 FROM entries e WHERE key = old.key AND +e.era = old.era AND e.discovered))
    WHERE era = old.era;
END;

PRAGMA user_version = 1;
