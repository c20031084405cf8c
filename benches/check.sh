#!/usr/bin/env bash
# Times the pre-commit check of one new migration on a long history, cold and then warm.
#
# usage: benches/check.sh [MIGRATIONS]
set -euo pipefail

count=${1:-1000}
# shellcheck source=benches/common.sh
source "$(dirname "$0")/common.sh"

migration() { echo "$2" >"migrations/$1.sql"; }

# Runs the hook as git would, and fails unless it ends with the exit code $2 and has checked everything.
measure() {
  local TIMEFORMAT="%R s  $1" code=0
  git add -A
  time .git/hooks/pre-commit >.git/report 2>&1 || code=$?
  if [ "$code" != "$2" ] || grep -q 'could not check' .git/report; then
    cat .git/report >&2
    exit 1
  fi
}

# Each table is created, with a foreign key to the first, and then changed four times.
git init -qb main
for ((n = 0; n < count; n++)); do
  table=t$((n / 5))
  case $((n % 5)) in
  0) sql="CREATE TABLE $table (id int NOT NULL PRIMARY KEY, parent int, FOREIGN KEY (parent) REFERENCES t0 (id));" ;;
  4) sql="CREATE INDEX ${table}_c1 ON $table (c1);" ;;
  *) sql="ALTER TABLE $table ADD COLUMN c$((n % 5)) varchar(50);" ;;
  esac
  migration "$((10000 + n))_step" "$sql"
done
commit History
"$instep" init >/dev/null
git switch -qc feature

echo "$count migrations"
migration 20001_first "ALTER TABLE t1 ADD COLUMN first int;"
measure "cold: the first check in this clone" 0
commit First

migration 20002_second "ALTER TABLE t2 ADD COLUMN second int;"
measure "warm: one new migration" 0
commit Second

INSTEP_SKIP=1 git switch -q main
migration 20003_theirs "ALTER TABLE t3 ADD COLUMN theirs int;"
commit Theirs
INSTEP_SKIP=1 git switch -q feature
migration 20004_third "ALTER TABLE t4 ADD COLUMN third int;"
measure "warm: one new migration, and a new one upstream" 0
commit Third

migration 20005_yours "ALTER TABLE t3 ADD COLUMN yours int;"
measure "warm: one new migration, refused with a report" 1
