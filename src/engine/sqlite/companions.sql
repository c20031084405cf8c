-- What this engine's ledgers of companions have in place of ../companions.sql, or beside it.

-- {flyway_time}
TEXT NOT NULL DEFAULT (strftime('%Y-%m-%d %H:%M:%f', 'now'))

-- goose
CREATE TABLE {table} (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    version_id INTEGER NOT NULL,
    is_applied INTEGER NOT NULL,
    tstamp TIMESTAMP DEFAULT (datetime('now'))
);
INSERT INTO {table} (version_id, is_applied) VALUES (0, TRUE);

-- golang-migrate
CREATE TABLE {table} (version uint64, dirty bool);
CREATE UNIQUE INDEX IF NOT EXISTS version_unique ON {table} (version);

-- prisma
CREATE TABLE {table} (
    id TEXT PRIMARY KEY NOT NULL,
    checksum TEXT NOT NULL,
    finished_at DATETIME,
    migration_name TEXT NOT NULL,
    logs TEXT,
    rolled_back_at DATETIME,
    started_at DATETIME NOT NULL DEFAULT CURRENT_TIMESTAMP,
    applied_steps_count INTEGER UNSIGNED NOT NULL DEFAULT 0
);
