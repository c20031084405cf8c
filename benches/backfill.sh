#!/usr/bin/env bash
# Times a backfill against one plain UPDATE of the same table, and measures instep's peak memory.
#
# usage: benches/backfill.sh [ROWS]
#
# BATCH fixes the batch size. common.sh says which engines it runs on.
# It exits 1 if a backfill takes more than twice the time, or 100 MB.
set -euo pipefail

rows=${1:-1000000}
# shellcheck source=benches/common.sh
source "$(dirname "$0")/common.sh"

# Gives each measurement a new table with the same rows.
prepare() {
  recreate
  rm -f migrations/2_cents.json
  "$instep" load --database-url "$(url "$name")" >/dev/null
  fill_orders "$rows"
}

echo 'CREATE TABLE orders (id INTEGER PRIMARY KEY, note VARCHAR(50), price INTEGER, cents INTEGER);' >migrations/1_orders.sql
failed=0
printf '%-9s %10s %12s %6s %10s\n' engine 'UPDATE ms' 'backfill ms' ratio 'memory MB'
for engine in $(engines); do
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
