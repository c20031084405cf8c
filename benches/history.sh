#!/usr/bin/env bash
# Times instep on a long history, beside the bare client and beside dbmate and sqlx-cli where those
# are on PATH. Each time is a median in milliseconds, and the tools take turns.
#
# usage: benches/history.sh [MIGRATIONS [ROUNDS]]
set -euo pipefail

count=$((${1:-1000} / 4 * 4))
rounds=${2:-3}
# shellcheck source=benches/common.sh
source "$(dirname "$0")/common.sh"
peers=()
for tool in dbmate sqlx; do ! command -v "$tool" >/dev/null || peers+=("$tool"); done

# Writes the migrations $2 to $3 for instep and sqlx, and into the folder $1 for dbmate.
# Every four make a table, and add two columns and an index.
write() {
  local n table file ups downs
  for ((n = $2; n <= $3; n++)); do
    table=t$((n / 4)) file=$((100000 + n))_step
    ups=("CREATE TABLE $table (id INTEGER NOT NULL PRIMARY KEY, name VARCHAR(80) NOT NULL, note TEXT);"
      "ALTER TABLE $table ADD COLUMN qty INTEGER;" "ALTER TABLE $table ADD COLUMN code VARCHAR(20);"
      "CREATE INDEX ${table}_name ON $table (name);")
    downs=("DROP TABLE $table;" "ALTER TABLE $table DROP COLUMN qty;" "ALTER TABLE $table DROP COLUMN code;" "")
    echo "${ups[n % 4]}" >"migrations/$file.up.sql"
    echo "${downs[n % 4]}" >"migrations/$file.down.sql"
    printf -- '-- migrate:up\n%s\n-- migrate:down\n%s\n' "${ups[n % 4]}" "${downs[n % 4]}" >"$1/$file.sql"
  done
}

# The branches a and b each add three migrations to main, and notes adds none to a.
mkdir -p peers/dbmate/main peers/sqlx
git init -qb main
printf '/*\n!/migrations\n!/notes\n' >.git/info/exclude
write peers/dbmate/main 0 $((count - 1))
cp -r migrations peers/sqlx/main
commit History
{ echo 'BEGIN;' && find migrations -name '*.up.sql' | sort | xargs cat && echo 'COMMIT;'; } >all.sql
for side in a:$count b:$((count + 4)); do
  branch=${side%:*}
  git switch -qc "$branch" main
  cp -r peers/dbmate/main "peers/dbmate/$branch"
  write "peers/dbmate/$branch" "${side#*:}" $((${side#*:} + 2))
  cp -r migrations "peers/sqlx/$branch"
  commit "$branch"
done
git switch -qc notes a
echo 'not a migration' >notes
commit Notes

# Runs the peer $1 on the migrations of the branch $2. With a $3, it undoes the last one.
peer() {
  case $1${3:-} in
    dbmate) dbmate --url "$dbmate_url" -d "peers/dbmate/$2" --no-dump-schema migrate ;;
    dbmate*) dbmate --url "$dbmate_url" -d "peers/dbmate/$2" --no-dump-schema rollback ;;
    sqlx) sqlx migrate run --source "peers/sqlx/$2" --database-url "$sqlx_url" ;;
    sqlx*) sqlx migrate revert --source "peers/sqlx/$2" --database-url "$sqlx_url" ;;
  esac
}

by_hand() {
  for _ in 1 2 3; do peer "$1" "$2" undo; done
  peer "$1" "$3"
}

dump() {
  case $engine in
    sqlite) sqlite3 "$work/$name.db" .schema ;;
    postgres) pg_dump --schema-only "$own_url" ;;
    mariadb) on_mariadb mariadb-dump --no-data --routines --events "$name" ;;
  esac
}

declare -A samples

# Adds a command's microseconds to the samples of the job $1 and the tool $2.
sample() {
  local start=${EPOCHREALTIME/[.,]/}
  "${@:3}" >output 2>&1 || { cat output >&2 && exit 1; }
  samples[$1,$2]+=" $((${EPOCHREALTIME/[.,]/} - start))"
}

median() { tr ' ' '\n' <<<"${samples[$1,$2]:-}" | sort -n | awk 'NF { all[++n] = $1 } END { print all[int((n + 1) / 2)] }'; }

# Prints a job. The ratio is to the faster peer, and otherwise to the bare tool.
report() {
  local tool time best='' cells=()
  for tool in instep bare dbmate sqlx; do
    time=$(median "$1" "$tool")
    cells+=("${time:+$((time / 1000)).$((time / 100 % 10))}")
    [[ ! $time || $tool == instep || $tool == bare ]] || best=$((${best:-time} < time ? ${best:-time} : time))
  done
  best=${best:-$(median "$1" bare)}
  row "$1" "${cells[@]}" "${best:+$(ratio "$(median "$1" instep)" "$best")}"
}

row() { printf '%-9s %-16s %9s %9s %9s %9s %6s\n' "$engine" "$@"; }

engine=engine row job instep bare dbmate sqlx ratio
for engine in $(engines); do
  samples=()
  own_url=$(url "$name") dbmate_url=$(url "${name}_dbmate") sqlx_url=$(url "${name}_sqlx")
  INSTEP_SKIP=1 git switch -q main
  for ((round = 0; round < rounds; round++)); do
    recreate
    sample 'fresh load' bare sql "$name" <all.sql
    recreate
    sample 'fresh load' instep "$instep" init --dev --database-url "$own_url"
    for tool in "${peers[@]}"; do
      recreate "${name}_$tool"
      sample 'fresh load' "$tool" peer "$tool" main
    done
  done
  recreate
  watched "$instep" init --dev --database-url "$own_url" >/dev/null
  sleep 2 # Until then, the files are too new for instep to go by their times.
  for ((round = 0; round < 3 * rounds; round++)); do
    sample 'nothing to do' instep "$instep" load
    for tool in "${peers[@]}"; do sample 'nothing to do' "$tool" peer "$tool" main; done
    sample verify instep "$instep" verify
    sample verify bare dump
  done
  git switch -q a >/dev/null 2>&1
  for tool in "${peers[@]}"; do peer "$tool" a >/dev/null; done
  for ((round = 0; round < rounds; round++)); do
    for way in 'a b' 'b a'; do
      sample switch instep git switch -q "${way#* }"
      grep -q '^in step' output || { cat output >&2 && exit 1; }
      for tool in "${peers[@]}"; do sample switch "$tool" by_hand "$tool" "${way% *}" "${way#* }"; done
    done
  done
  for ((round = 0; round < 3 * rounds; round++)); do
    for branch in notes a; do sample 'same migrations' instep git switch -q "$branch"; done
    for branch in notes a; do sample 'same migrations' bare git -c core.hooksPath=/dev/null switch -q "$branch"; done
  done
  for job in 'fresh load' 'nothing to do' switch 'same migrations' verify; do report "$job"; done
  echo "$engine: a fresh load takes $(<processor) ms of instep's processor time, and $(($(<memory) / 1000)) MB"
  drop_all
done
