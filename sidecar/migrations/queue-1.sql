-- Format version 1 of the refresh queues. A released migration is never edited: add the next file.
CREATE TABLE jobs (
    id        INTEGER PRIMARY KEY,
    host      TEXT    NOT NULL,
    path      TEXT    NOT NULL,
    query     TEXT    NOT NULL,
    dimension INTEGER NOT NULL,
    recipe    TEXT    NOT NULL,  -- an address, or header lines
    cause     TEXT    NOT NULL,
    host_id   INTEGER NOT NULL,
    priority  INTEGER NOT NULL,  -- 0 high, 1 normal, 2 autorecache
    batch     TEXT,              -- the invalidation that it is for
    trace     TEXT,              -- the traceparent of the request that caused it
    due_at    INTEGER NOT NULL,  -- Unix milliseconds
    attempts  INTEGER NOT NULL DEFAULT 0,
    revision  INTEGER NOT NULL DEFAULT 0,  -- counts the times that it was queued again
    UNIQUE (path, query, host, dimension, recipe)
) STRICT;
CREATE INDEX jobs_in_order ON jobs (priority, due_at);
CREATE INDEX jobs_by_batch ON jobs (batch) WHERE batch IS NOT NULL;

PRAGMA user_version = 1;
