-- The ledger of each companion, with the columns that the tool itself gives it. A section whose name is in
-- braces is text for the others. A section of the same name in an engine's own file comes first.

-- {bytes}
BLOB

-- {sqlx_time}
TIMESTAMP NOT NULL DEFAULT CURRENT_TIMESTAMP

-- {flyway_time}
TIMESTAMP NOT NULL DEFAULT CURRENT_TIMESTAMP

-- sqlx
CREATE TABLE {table} (
    version BIGINT PRIMARY KEY,
    description TEXT NOT NULL,
    installed_on {sqlx_time},
    success BOOLEAN NOT NULL,
    checksum {bytes} NOT NULL,
    execution_time BIGINT NOT NULL
);

-- diesel
CREATE TABLE {table} (
    version VARCHAR(50) PRIMARY KEY NOT NULL,
    run_on TIMESTAMP NOT NULL DEFAULT CURRENT_TIMESTAMP
);

-- dbmate
CREATE TABLE {table} (version varchar(128) primary key);

-- golang-migrate
CREATE TABLE {table} (version bigint NOT NULL PRIMARY KEY, dirty boolean NOT NULL);

-- flyway
CREATE TABLE {table} (
    installed_rank INT NOT NULL,
    version VARCHAR(50),
    description VARCHAR(200) NOT NULL,
    type VARCHAR(20) NOT NULL,
    script VARCHAR(1000) NOT NULL,
    checksum INT,
    installed_by VARCHAR(100) NOT NULL,
    installed_on {flyway_time},
    execution_time INT NOT NULL,
    success BOOLEAN NOT NULL,
    CONSTRAINT {table_pk} PRIMARY KEY (installed_rank)
);
CREATE INDEX {table_s_idx} ON {table} (success);
