#!/usr/bin/env bash
# Measures the longest wait of an application that writes while migrations run: under the engine's own client,
# a file at a time, and under `instep deploy`.
#
# usage: benches/stall.sh [ROWS]
#
# common.sh says which engines it runs on. It exits 1 if an acknowledged write is lost, or if a stall under instep
# is over 200 ms and more than 1.5 times that under the client.
set -euo pipefail

rows=${1:-1000000}
# shellcheck source=benches/common.sh
source "$(dirname "$0")/common.sh"

client() {
  case $engine in
    sqlite) sqlite3 -batch -bail -cmd '.timeout 600000' "$work/$name.db" ;;
    postgres) psql -XAtq -vON_ERROR_STOP=1 "$(url "$name")" ;;
    mariadb) on_mariadb mariadb -N --unbuffered "$name" ;;
  esac
}

# Updates one row every 5 ms until the file `stop` exists. Prints its longest wait in ms, and its number of writes.
application() {
  local longest=0 writes=0 start took
  coproc session { client; }
  until [[ -e stop ]]; do
    start=${EPOCHREALTIME/[.,]/}
    echo 'UPDATE orders SET price = price + 1 WHERE id = 1000; SELECT 1;' >&"${session[1]}"
    read -r _ <&"${session[0]}"
    took=$(((${EPOCHREALTIME/[.,]/} - start) / 1000))
    longest=$((took > longest ? took : longest)) writes=$((writes + 1))
    sleep 0.005
  done
  echo "$longest $writes"
}

# shellcheck disable=SC2317 # `stall` runs it.
bare() { for file in migrations/[2-9]_*; do client <"$file" || break; done; }
# shellcheck disable=SC2317
deploy() { "$instep" deploy --no-backup --database-url "$(url "$name")"; }

# Prints the application's longest wait while the command $1 migrates a new table.
stall() {
  local longest writes
  recreate
  "$instep" deploy --no-backup --to 1 --database-url "$(url "$name")" >/dev/null
  fill_orders "$rows"
  [[ $engine != postgres ]] || sql "" CHECKPOINT
  rm -f stop
  application >result &
  sleep 0.5
  "$1" >output 2>&1 || grep -q -i syntax output || { cat output >&2 && touch stop && exit 1; }
  sleep 0.2
  touch stop
  wait $!
  read -r longest writes <result
  [[ $(sql "$name" 'SELECT price FROM orders WHERE id = 1000') == "$writes" ]] || { echo 'writes were lost' >&2 && exit 1; }
  echo "$longest"
}

# Compares both ways to run the migrations that follow the label $1.
compare() {
  local number=2 text own ours
  rm -f migrations/[2-9]_*
  for text in "${@:2}"; do
    echo "$text" >"migrations/${number}_step.sql"
    number=$((number + 1))
  done
  own=$(stall bare)
  ours=$(stall deploy)
  printf '%-9s %-24s %9d %9d %6s\n' "$engine" "$1" "$own" "$ours" "$(ratio "$ours" $((own > 0 ? own : 1)))"
  ((ours < 200 || ours * 2 <= own * 3)) || failed=1
}

echo 'CREATE TABLE orders (id INTEGER PRIMARY KEY, note VARCHAR(50), price INTEGER, cents INTEGER);' >migrations/1_orders.sql
column='ALTER TABLE orders ADD COLUMN code VARCHAR(40);'
fill="UPDATE orders SET code = 'a code' WHERE id > 2000;"
index='CREATE INDEX by_note ON orders (note, id);'
failed=0
printf '%-9s %-24s %9s %9s %6s\n' engine migrations 'client ms' 'instep ms' ratio
for engine in $(engines); do
  case $engine in
    sqlite) widen=$column rewrite='ALTER TABLE orders DROP COLUMN cents;' ;;
    postgres) widen='ALTER TABLE orders ALTER note TYPE varchar(60);' rewrite='ALTER TABLE orders ALTER cents TYPE bigint;' ;;
    mariadb) widen='ALTER TABLE orders MODIFY note VARCHAR(60);' rewrite='ALTER TABLE orders MODIFY cents BIGINT;' ;;
  esac
  compare 'column, bulk update' "$column" "$fill"
  compare 'rewrite, index' "$rewrite" "$index"
  compare 'quick change, typo' "$widen" 'ALTR TABLE orders;'
  drop
done
exit "$failed"
