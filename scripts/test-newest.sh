#!/usr/bin/env bash
# Runs the engine tests on PostgreSQL 18 and MySQL 8.4, which micromamba installs from conda-forge. Arguments
# replace the list of tests.
set -euo pipefail
cd "$(dirname "$0")/.."

command -v micromamba >/dev/null || {
    echo "missing: micromamba, which installs PostgreSQL 18 and MySQL 8.4" >&2
    exit 1
}
# PostgreSQL may run as another user, who has to reach its programs.
servers=${INSTEP_TEST_NEWEST:-/tmp/instep-newest-$(id -u)}
[ -x "$servers/postgres/bin/initdb" ] || micromamba create -qy -p "$servers/postgres" -c conda-forge postgresql=18
[ -x "$servers/mysql/bin/mysqld" ] || micromamba create -qy -p "$servers/mysql" -c conda-forge mysql-server=8.4 mysql-client=8.4

[ $# -gt 0 ] || set -- engine_postgres:: engine_mysql:: undo:: undo_schema:: --skip sqlite
unset INSTEP_TEST_POSTGRES_URL INSTEP_TEST_MARIADB_URL
INSTEP_TEST_POSTGRES_BIN=$servers/postgres/bin INSTEP_TEST_MYSQL_BIN=$servers/mysql/bin scripts/test.sh --test suite -- "$@"
