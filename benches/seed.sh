#!/usr/bin/env bash
# Times a large seed file against the engine's own client: its load, a switch away from its branch and
# a switch back, with instep's peak memory.
#
# usage: benches/seed.sh [MEGABYTES [FORM...]]
#
# The forms are `single` (an INSERT for each row), `multi` (1 MB INSERTs, as dump tools write them) and
# `copy` (PostgreSQL only).
set -euo pipefail

megabytes=${1:-100}
forms=("${@:2}")
((${#forms[@]})) || forms=(single multi copy)
# shellcheck source=benches/common.sh
source "$(dirname "$0")/common.sh"

table='CREATE TABLE orders (id INTEGER PRIMARY KEY, note VARCHAR(200), price INTEGER);'

# Writes seed.sql in the form $1, and prints its number of rows.
write_seed() {
  awk -v form="$1" -v size="$((megabytes * 1000000))" 'BEGIN {
    if (form == "copy") print "COPY orders FROM stdin;" >"seed.sql"
    while (written < size) {
      note = sprintf("order %d; %x %x %x, an order like any other, sent by post", ++n, rand() * 2^30, rand() * 2^30, rand() * 2^30)
      row = sprintf("(%d, \047%s\047, %d)", n, note, n % 1000)
      if (form == "copy") line = n "\t" note "\t" n % 1000
      else if (form == "single") line = "INSERT INTO orders VALUES " row ";"
      else line = (n % 10000 == 1 ? (n > 1 ? ";" : "") "INSERT INTO orders VALUES " : ",") row
      print line >"seed.sql"
      written += length(line) + 1
    }
    print (form == "copy" ? "\\." : form == "multi" ? ";" : "") >"seed.sql"
    print n
  }'
}

# The engine's own client runs the seed in one transaction.
bare() {
  case $engine in
    sqlite) sqlite3 -bail "$work/$name.db" BEGIN '.read seed.sql' COMMIT ;;
    postgres) psql -Xq1 -vON_ERROR_STOP=1 "$(url "$name")" -f seed.sql ;;
    mariadb) sql "$name" $'BEGIN;\nsource seed.sql\nCOMMIT' ;;
  esac
}

# Syncs, checks that $1 rows are there, and prints the milliseconds and the megabytes at the peak.
sync_to() {
  printf ' %8d %5d' "$(timed watched "$instep" load)" $(($(<memory) / 1000))
  (($(sql "$name" 'SELECT count(*) FROM orders') == $1)) || { echo " $engine does not have $1 rows" >&2 && exit 1; }
}

printf '%-9s %-7s %8s %9s' engine form rows 'client ms'
printf ' %8s %5s' 'load ms' MB 'idle ms' MB 'away ms' MB 'back ms' MB
echo
for form in "${forms[@]}"; do
  rows=$(write_seed "$form")
  for engine in $(engines); do
    [[ $form != copy || $engine == postgres ]] || continue
    recreate
    sql "$name" "$table"
    printf '%-9s %-7s %8d %9d' "$engine" "$form" "$rows" "$(timed bare)"
    recreate
    rm -f migrations/*
    echo "$table" >migrations/1_orders.sql
    "$instep" init --dev --database-url "$(url "$name")" >/dev/null 2>&1
    ln seed.sql migrations/2_seed.sql
    sync_to "$rows"
    sync_to "$rows"
    rm migrations/2_seed.sql
    sync_to 0
    ln seed.sql migrations/2_seed.sql
    sync_to "$rows"
    echo
    drop
  done
done
