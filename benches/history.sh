#!/usr/bin/env bash
# Times a fresh load of a long history and a load with nothing to do, beside dbmate and sqlx-cli
# where they are on PATH, and then a switch of three migrations and `verify`. Each is one run.
#
# usage: benches/history.sh [MIGRATIONS]
set -euo pipefail

count=${1:-1000}
# shellcheck source=benches/common.sh
source "$(dirname "$0")/common.sh"
mkdir dbmate

# Writes migration $1. Every four make a table, add two columns and an index.
write() {
  local table=t$(($1 / 4)) file=$((100000 + $1))_step.sql
  local steps=("CREATE TABLE $table (id INTEGER PRIMARY KEY, name VARCHAR(80) NOT NULL)" "ALTER TABLE $table ADD COLUMN a INTEGER"
    "ALTER TABLE $table ADD COLUMN b VARCHAR(20)" "CREATE INDEX ${table}_name ON $table (name)")
  echo "${steps[$1 % 4]};" >"migrations/$file"
  printf -- '-- migrate:up\n%s;\n-- migrate:down\n' "${steps[$1 % 4]}" >"dbmate/$file"
}

row() { printf '%-9s %-8s %10s %12s %10s %10s %4s\n' "$engine" "$@"; }

# Times a tool's command on a new database, and then again.
twice() {
  command -v "$1" >/dev/null || return 0
  recreate
  row "$1" "$(timed "$@")" "$(timed "$@")"
}

for ((n = 0; n < count; n++)); do write "$n"; done
engine=engine row tool 'fresh ms' 'nothing ms' 'switch ms' 'verify ms' MB
for engine in $(engines); do
  twice dbmate --url "$(url "$name")" --migrations-dir dbmate --no-dump-schema migrate
  twice sqlx migrate run --database-url "$(url "$name")"
  recreate
  fresh=$(timed watched "$instep" init --dev --database-url "$(url "$name")" 2>/dev/null)
  nothing=$(timed "$instep" load)
  for n in 4 5 6; do write $((count / 4 * 4 + n)); done
  "$instep" load >/dev/null
  for n in 4 5 6; do rm {migrations,dbmate}/$((100000 + count / 4 * 4 + n))_step.sql; done
  for n in 8 9 10; do write $((count / 4 * 4 + n)); done
  row instep "$fresh" "$nothing" "$(timed "$instep" load)" "$(timed "$instep" verify)" $(($(<memory) / 1000))
  for n in 8 9 10; do rm {migrations,dbmate}/$((100000 + count / 4 * 4 + n))_step.sql; done
  drop
done
