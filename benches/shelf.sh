#!/usr/bin/env bash
# Times shelving a table and restoring it against the engine's own copy out and back, and then a
# column of it, with instep's peak memory.
#
# usage: benches/shelf.sh [ROWS]
set -euo pipefail

rows=${1:-1000000}
# shellcheck source=benches/common.sh
source "$(dirname "$0")/common.sh"

columns='(id INTEGER PRIMARY KEY, note VARCHAR(50), price INTEGER)'

# Undoes the last migration and applies it again. Prints the milliseconds, and the megabytes at the peak.
round_trip() {
  local down up peak
  down=$(timed watched "$instep" step --down)
  peak=$(<memory)
  up=$(timed watched "$instep" step --up)
  echo $((down + up)) $(((peak > $(<memory) ? peak : $(<memory)) / 1000))
}

printf '%-9s %8s %9s %6s %4s %10s %4s\n' engine 'copy ms' 'table ms' ratio MB 'column ms' MB
for engine in $(engines); do
  recreate
  rm -f migrations/*
  echo "CREATE TABLE orders $columns;" >migrations/1_orders.sql
  "$instep" init --dev --database-url "$(url "$name")" >/dev/null 2>&1
  fill_orders "$rows"
  own=$(timed sql "$name" "CREATE TABLE aside AS SELECT * FROM orders; CREATE TABLE back $columns;
    INSERT INTO back SELECT * FROM aside; DROP TABLE aside; DROP TABLE back")
  read -r table table_mb < <(round_trip)

  echo 'ALTER TABLE orders ADD COLUMN cents INTEGER;' >migrations/2_cents.sql
  "$instep" load >/dev/null
  sql "$name" 'UPDATE orders SET cents = price * 100'
  read -r column column_mb < <(round_trip)
  (($(sql "$name" 'SELECT count(*) FROM orders WHERE cents = price * 100') == rows)) || { echo "$engine lost rows" >&2 && exit 1; }
  printf '%-9s %8d %9d %6s %4d %10d %4d\n' "$engine" "$own" "$table" "$(ratio "$table" "$own")" "$table_mb" "$column" "$column_mb"
  drop
done
