#!/usr/bin/env bash
# Times a backfill against one plain UPDATE of the same table, and measures instep's peak memory.
#
# usage: benches/backfill.sh [ROWS]
#
# It always runs on SQLite, and on the servers that INSTEP_TEST_POSTGRES_URL and
# INSTEP_TEST_MARIADB_URL name. INSTEP is the binary, and BATCH fixes the batch size.
# It exits 1 if a backfill takes more than twice the time, or 100 MB.
set -euo pipefail

rows=${1:-1000000}
instep=$(realpath "${INSTEP:-$(dirname "$0")/../target/release/instep}")
name=instep_bench_$$
work=$(mktemp -d)
engine=sqlite

# Runs SQL on the database $1 of the present engine. Empty is the server's own.
sql() {
  case $engine in
    sqlite) sqlite3 -bail "$work/$1.db" "$2" ;;
    postgres) psql -XAtq -vON_ERROR_STOP=1 "$(url "${1:-postgres}")" -c "$2" ;;
    mariadb)
      [[ $INSTEP_TEST_MARIADB_URL =~ ://([^:@]+)(:([^@]*))?@([^:/]+):?([0-9]*) ]]
      MYSQL_PWD=${BASH_REMATCH[3]} mariadb --no-defaults --protocol=tcp -N -u"${BASH_REMATCH[1]}" \
        -h"${BASH_REMATCH[4]}" -P"${BASH_REMATCH[5]:-3306}" ${1:+"$1"} -e "$2"
      ;;
  esac
}

url() {
  case $engine in
    sqlite) echo "sqlite://$work/$1.db" ;;
    postgres) sed -E "s|(://[^/?]*)[^?]*|\1/$1|" <<<"$INSTEP_TEST_POSTGRES_URL" ;;
    mariadb) sed -E "s|(://[^/?]*)[^?]*|\1/$1|" <<<"$INSTEP_TEST_MARIADB_URL" ;;
  esac
}

drop() {
  if [[ $engine == sqlite ]]; then rm -f "$work/$name.db"; else sql "" "DROP DATABASE IF EXISTS $name"; fi
}
trap 'drop; rm -rf "$work"' EXIT

# Gives each measurement a new table with the same rows.
prepare() {
  local numbers
  case $engine in
    sqlite) numbers="(WITH RECURSIVE s(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s LIMIT $rows) SELECT n FROM s) s" ;;
    postgres) numbers="generate_series(1, $rows) n" ;;
    mariadb) numbers="(SELECT seq AS n FROM seq_1_to_$rows) s" ;;
  esac
  drop 2>/dev/null
  [[ $engine == sqlite ]] || sql "" "CREATE DATABASE $name"
  rm -f migrations/2_cents.json
  "$instep" load --database-url "$(url "$name")" >/dev/null
  sql "$name" "INSERT INTO orders (id, note, price) SELECT n, 'an order like any other', n % 1000 FROM $numbers"
  [[ $engine != postgres ]] || sql "$name" "VACUUM ANALYZE orders"
}

# Prints the milliseconds that a command takes.
timed() {
  local start=${EPOCHREALTIME/[.,]/}
  "$@" >/dev/null
  echo $(((${EPOCHREALTIME/[.,]/} - start) / 1000))
}

# Runs a command, and writes its peak memory in kB to a file.
# shellcheck disable=SC2317 # `timed` calls it.
watched() {
  python3 -c 'import os, sys
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(usage.ru_maxrss, file=open("memory", "w"))
sys.exit(status != 0)' "$@"
}

cd "$work"
mkdir migrations
echo 'CREATE TABLE orders (id INTEGER PRIMARY KEY, note VARCHAR(50), price INTEGER, cents INTEGER);' >migrations/1_orders.sql
failed=0
printf '%-9s %10s %12s %6s %10s\n' engine 'UPDATE ms' 'backfill ms' ratio 'memory MB'
for engine in sqlite ${INSTEP_TEST_POSTGRES_URL:+postgres} ${INSTEP_TEST_MARIADB_URL:+mariadb}; do
  prepare
  plain=$(timed sql "$name" 'UPDATE orders SET cents = price * 100')
  prepare
  echo '{"operations": [{"op": "backfill", "table": "orders", "set": {"cents": "price * 100"}'"${BATCH:+, \"batch\": $BATCH}"'}]}' >migrations/2_cents.json
  batched=$(timed watched "$instep" deploy --no-backup --database-url "$(url "$name")")
  filled=$(sql "$name" 'SELECT count(*) FROM orders WHERE cents = price * 100')
  megabytes=$(($(<memory) / 1000))
  ratio=$((batched * 100 / plain))
  printf '%-9s %10d %12d %3d.%02d %10d\n' "$engine" "$plain" "$batched" $((ratio / 100)) $((ratio % 100)) "$megabytes"
  ((filled == rows && ratio <= 200 && megabytes < 100)) || failed=1
  drop
done
exit "$failed"
