//! Migrations as files: decoding, layouts, order and checksums. No database.
