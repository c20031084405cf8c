# shellcheck shell=bash
# What the benchmarks share: a work folder, one database on each engine, a clock and a memory gauge.
#
# They always run on SQLite, and on the servers that INSTEP_TEST_POSTGRES_URL and
# INSTEP_TEST_MARIADB_URL name. INSTEP is the binary.

# shellcheck disable=SC2034 # The benchmarks run it.
instep=$(realpath "${INSTEP:-$(dirname "$0")/../target/release/instep}")
name=instep_bench_$$
work=$(mktemp -d)
engine=sqlite

# shellcheck disable=SC2046 # Each word is a name.
unset DATABASE_URL INSTEP_SKIP $(git rev-parse --local-env-vars)
export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1

# Runs one of MariaDB's programs on the server.
on_mariadb() {
  [[ $INSTEP_TEST_MARIADB_URL =~ ://([^:@]+)(:([^@]*))?@([^:/]+):?([0-9]*) ]]
  MYSQL_PWD=${BASH_REMATCH[3]} "$1" --no-defaults --protocol=tcp -u"${BASH_REMATCH[1]}" \
    -h"${BASH_REMATCH[4]}" -P"${BASH_REMATCH[5]:-3306}" "${@:2}"
}

# Runs the SQL $2, or standard input, on the database $1 of the present engine. Empty is the server's own.
sql() {
  case $engine in
    sqlite) sqlite3 -bail "$work/$1.db" ${2:+"$2"} ;;
    postgres) psql -XAtq -vON_ERROR_STOP=1 "$(url "${1:-postgres}")" ${2:+-c "$2"} ;;
    mariadb) on_mariadb mariadb -N ${1:+"$1"} ${2:+-e "$2"} ;;
  esac
}

# Commits everything, past the hooks.
commit() {
  git add -A
  INSTEP_SKIP=1 git -c user.name=Bench -c user.email=bench@example.com -c gc.auto=0 commit -qm "$1"
}

url() {
  case $engine in
    sqlite) echo "sqlite://$work/$1.db" ;;
    postgres) sed -E "s|(://[^/?]*)[^?]*|\1/$1|" <<<"$INSTEP_TEST_POSTGRES_URL" ;;
    mariadb) sed -E "s|(://[^/?]*)[^?]*|\1/$1|" <<<"$INSTEP_TEST_MARIADB_URL" ;;
  esac
}

# Drops the database $1, which is $name by default.
drop() {
  if [[ $engine == sqlite ]]; then rm -f "$work/${1:-$name}.db"; else sql "" "DROP DATABASE IF EXISTS ${1:-$name}"; fi
}
drop_all() { for suffix in '' _dbmate _sqlx; do drop "$name$suffix" 2>/dev/null; done; }
trap 'drop_all; rm -rf "$work"' EXIT

engines() { echo sqlite ${INSTEP_TEST_POSTGRES_URL:+postgres} ${INSTEP_TEST_MARIADB_URL:+mariadb}; }

# shellcheck disable=SC2120 # Most benchmarks have one database.
recreate() {
  drop "${1:-$name}" 2>/dev/null
  if [[ $engine == sqlite ]]; then touch "$work/${1:-$name}.db"; else sql "" "CREATE DATABASE ${1:-$name}"; fi
}

# Fills the table `orders` with $1 rows.
fill_orders() {
  local numbers
  case $engine in
    sqlite) numbers="(WITH RECURSIVE s(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s LIMIT $1) SELECT n FROM s) s" ;;
    postgres) numbers="generate_series(1, $1) n" ;;
    mariadb) numbers="(SELECT seq AS n FROM seq_1_to_$1) s" ;;
  esac
  sql "$name" "INSERT INTO orders (id, note, price) SELECT n, 'an order like any other', n % 1000 FROM $numbers"
  [[ $engine != postgres ]] || sql "$name" "VACUUM ANALYZE orders"
}

# Prints $1 divided by $2.
ratio() { printf '%d.%02d' $(($1 / $2)) $(($1 * 100 / $2 % 100)); }

# Prints the milliseconds that a command takes.
timed() {
  local start=${EPOCHREALTIME/[.,]/}
  "$@" >/dev/null
  echo $(((${EPOCHREALTIME/[.,]/} - start) / 1000))
}

# Runs a command, and writes its peak memory in kB and its processor time in ms to files.
watched() {
  python3 -c 'import os, sys
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(usage.ru_maxrss, file=open("memory", "w"))
print(round(1000 * (usage.ru_utime + usage.ru_stime)), file=open("processor", "w"))
sys.exit(status != 0)' "$@"
}

cd "$work" || exit
mkdir migrations
