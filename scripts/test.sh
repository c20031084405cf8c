#!/usr/bin/env bash
# Runs the tests on all three engines, with throwaway PostgreSQL and MariaDB servers on free
# loopback ports. Arguments go to `cargo test`. A server named in INSTEP_TEST_POSTGRES_URL or
# INSTEP_TEST_MARIADB_URL is used in place of a throwaway one; its URL must turn TLS off, because some
# tests read what is sent. INSTEP_TEST_POSTGRES_BIN names the folder of another PostgreSQL's programs,
# and INSTEP_TEST_MYSQL_BIN that of MySQL's, which then runs MariaDB's tests.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/packages.sh
source scripts/packages.sh

# Debian keeps the servers off a user's PATH.
find_servers() {
    local newest
    newest=${INSTEP_TEST_POSTGRES_BIN:+$INSTEP_TEST_POSTGRES_BIN/initdb}
    [ -n "$newest" ] || newest=$(printf '%s\n' /usr/lib/postgresql/*/bin/initdb | sort -V | tail -n 1)
    if [ -x "$newest" ]; then PATH=${newest%/*}:$PATH; fi
    PATH=${INSTEP_TEST_MYSQL_BIN:+$INSTEP_TEST_MYSQL_BIN:}$PATH:/usr/sbin
}

install_missing() {
    local missing=()
    find_servers
    has git || missing+=(git)
    has cc || missing+=(build-essential)
    has openssl || missing+=(openssl)
    has sqlite3 || missing+=(sqlite3)
    has initdb pg_ctl psql pg_dump || missing+=(postgresql)
    [ -n "${INSTEP_TEST_MYSQL_BIN:-}" ] || has mariadbd mariadb-install-db mariadb mariadb-dump || missing+=(mariadb-server)
    install_packages ${missing[@]+"${missing[@]}"}
    find_servers
}

# A port below the range that the kernel hands to clients. A server that finds it taken exits,
# and is started again on another.
random_port() { echo $((20000 + RANDOM % 12000)); }

# An authority, a certificate of it for localhost, and an authority that has signed nothing.
make_certificates() {
    local new=(openssl req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1) name
    for name in ca stranger; do
        "${new[@]}" -subj "/CN=$name" -keyout "$work/$name.key" -out "$work/$name.crt" 2>/dev/null
    done
    "${new[@]}" -subj /CN=localhost -CA "$work/ca.crt" -CAkey "$work/ca.key" -addext subjectAltName=DNS:localhost \
        -addext basicConstraints=CA:FALSE -keyout "$work/server.key" -out "$work/server.crt" 2>/dev/null
}

# PostgreSQL refuses to run as root.
as_postgres() {
    if [ "$(id -u)" = 0 ]; then (cd / && runuser -u nobody -- "$@"); else "$@"; fi
}

start_postgres() {
    local data=$work/postgres port ssl=${INSTEP_TEST_SERVERS:+on}
    ssl=${ssl:-off}
    mkdir "$data"
    if [ "$(id -u)" = 0 ]; then chown nobody "$data"; fi
    as_postgres "$(command -v initdb)" --no-sync --auth=trust --username=postgres --encoding=UTF8 --no-locale \
        "$data" >"$work/postgres.log" 2>&1 || give_up postgres
    cp "$work/server.crt" "$work/server.key" "$data"
    if [ "$(id -u)" = 0 ]; then chown nobody "$data/server.key"; fi
    # The roles that tests name after their database need a password.
    printf '%s\n' 'host all postgres 127.0.0.1/32 trust' 'host sameuser all 127.0.0.1/32 scram-sha-256' \
        'host all all 127.0.0.1/32 trust' 'local all all trust' >"$data/pg_hba.conf"
    echo "password_encryption = 'scram-sha-256'" >>"$data/postgresql.conf"
    for _ in 1 2 3 4 5; do
        port=$(random_port)
        if as_postgres "$(command -v pg_ctl)" start --wait -D "$data" \
            -o "-F -h 127.0.0.1 -p $port -k '$data' -c max_connections=300 -c ssl=$ssl" >>"$work/postgres.log" 2>&1; then
            export INSTEP_TEST_POSTGRES_URL="postgres://postgres@127.0.0.1:$port/postgres?sslmode=disable"
            return
        fi
    done
    give_up postgres
}

start_mariadb() {
    local data=$work/mariadb port
    local options=(--no-defaults "--datadir=$data" "--user=$(id -un)")
    local install=(mariadb-install-db "${options[@]}" --auth-root-authentication-method=normal --skip-test-db)
    local server=(mariadbd "${options[@]}" --debug-no-sync) client=mariadb
    if [ -n "${INSTEP_TEST_MYSQL_BIN:-}" ]; then
        install=(mysqld "${options[@]}" --initialize-insecure)
        server=(mysqld "${options[@]}" --mysqlx=OFF --sync-binlog=0 --collation-server=utf8mb4_0900_ai_ci) client=mysql
    fi
    "${install[@]}" >"$work/mariadb.log" 2>&1 || give_up mariadb
    for _ in 1 2 3 4 5; do
        port=$(random_port)
        "${server[@]}" "--socket=$data/socket" --bind-address=127.0.0.1 "--port=$port" \
            --character-set-server=utf8mb4 --innodb-flush-log-at-trx-commit=0 \
            "--ssl-cert=$work/server.crt" "--ssl-key=$work/server.key" \
            >>"$work/mariadb.log" 2>&1 &
        mariadb_pid=$!
        for _ in $(seq 600); do
            kill -0 "$mariadb_pid" 2>/dev/null || continue 2
            if "$client" --no-defaults --user=root "--socket=$data/socket" -e 'SELECT 1' >/dev/null 2>&1; then
                export INSTEP_TEST_MARIADB_URL="mysql://root@127.0.0.1:$port/mysql?ssl-mode=disabled"
                return
            fi
            sleep 0.1
        done
        break
    done
    give_up mariadb
}

give_up() {
    tail -n 20 "$work/$1.log" >&2
    echo "the $1 server did not start" >&2
    exit 1
}

stop_servers() {
    if [ -f "$work/postgres/postmaster.pid" ]; then
        as_postgres "$(command -v pg_ctl)" stop --mode=immediate -D "$work/postgres" >/dev/null || true
    fi
    if [ -n "$mariadb_pid" ]; then
        { kill -KILL "$mariadb_pid" && wait "$mariadb_pid"; } 2>/dev/null || true
    fi
    rm -rf "$work"
}

has cargo || {
    echo "missing: cargo, which rustup installs" >&2
    exit 1
}
install_missing

# The path of a socket has to be short, and another user has to reach it. In memory where there is room.
place=/tmp
if [ -w /dev/shm ] && [ "$(df -Pk /dev/shm | awk 'END { print $4 }')" -gt 4000000 ]; then place=/dev/shm; fi
work=$(mktemp -d "$place/instep-test.XXXXXX")
chmod 755 "$work"
mariadb_pid=''
trap stop_servers EXIT
trap 'exit 130' INT TERM

make_certificates
# The tests of TLS and sockets need both servers to be these, and another build of PostgreSQL may lack TLS.
if [ -z "${INSTEP_TEST_POSTGRES_URL:-}${INSTEP_TEST_MARIADB_URL:-}${INSTEP_TEST_POSTGRES_BIN:-}" ]; then
    export INSTEP_TEST_SERVERS=$work
fi
[ -n "${INSTEP_TEST_POSTGRES_URL:-}" ] || start_postgres
[ -n "${INSTEP_TEST_MARIADB_URL:-}" ] || start_mariadb
# Many tests wait for a lock or a server.
export RUST_TEST_THREADS=${RUST_TEST_THREADS:-$(($(getconf _NPROCESSORS_ONLN) + 2))}
INSTEP_TEST_REQUIRE_ALL=1 cargo test --locked "$@"
