#!/usr/bin/env bash
# Times deploys to many tenant schemas against a loop that starts one psql for each tenant: the first deploy, which
# also creates the ledgers, a later release, and a run with nothing to do. It fails if the results differ.
#
# usage: benches/tenants.sh [TENANTS [JOBS]]
set -euo pipefail

tenants=${1:-200}
jobs=${2:-1}
: "${INSTEP_TEST_POSTGRES_URL:?must name a PostgreSQL server}"
# shellcheck source=benches/common.sh
source "$(dirname "$0")/common.sh"
engine=postgres
bare=${name}_psql
trap 'drop "$bare"; drop_all; rm -rf "$work"' EXIT

# Runs these files in each tenant, in one transaction.
loop() {
  local number address
  address=$(url "$bare")
  for ((number = 1; number <= tenants; number++)); do
    PGOPTIONS=-csearch_path=tenant_$number psql -Xq1 -vON_ERROR_STOP=1 "$address" "${@/#/--file=}"
  done
}

deploy() { "$instep" deploy --no-backup --schemas 'tenant_*' --jobs "$jobs" --database-url "$(url "$name")"; }

schema_of() { pg_dump -sO -T '*._instep_*' "$(url "$1")" | grep -v 'restrict '; }

# Times both ways to run the files that follow the label $1.
compare() {
  local own ours
  sql "" CHECKPOINT
  own=$(timed loop "${@:2}")
  sql "" CHECKPOINT
  ours=$(timed deploy)
  cmp -s <(schema_of "$name") <(schema_of "$bare") || { echo "$1: the schemas differ" >&2 && exit 1; }
  printf '%-14s %8d %10d %6s\n' "$1" "$own" "$ours" "$(ratio "$ours" "$own")"
}

for database in "$name" "$bare"; do
  recreate "$database"
  seq -f 'CREATE SCHEMA tenant_%g;' "$tenants" | sql "$database"
done

cat >migrations/1_people.sql <<'SQL'
CREATE TABLE users (id bigserial PRIMARY KEY, email text NOT NULL UNIQUE, name text, created_at timestamptz DEFAULT now());
CREATE TABLE addresses (id bigserial PRIMARY KEY, user_id bigint NOT NULL REFERENCES users, lines text, country text);
CREATE INDEX ON addresses (user_id);
SQL
cat >migrations/2_shop.sql <<'SQL'
CREATE TABLE products (id bigserial PRIMARY KEY, sku text NOT NULL UNIQUE, title text, cents integer CHECK (cents >= 0));
CREATE TABLE orders (id bigserial PRIMARY KEY, user_id bigint NOT NULL REFERENCES users, note text);
CREATE TABLE items (order_id bigint REFERENCES orders, product_id bigint REFERENCES products, PRIMARY KEY (order_id, product_id));
CREATE INDEX ON orders (user_id);
SQL

printf '%-14s %8s %10s %6s\n' "$tenants tenants" 'psql ms' 'instep ms' ratio
compare 'first deploy' migrations/[12]_*

echo "ALTER TABLE orders ADD status text NOT NULL DEFAULT 'new'; CREATE INDEX ON orders (status);" >migrations/3_status.sql
cat >migrations/4_reviews.sql <<'SQL'
CREATE TABLE reviews (id bigserial PRIMARY KEY, product_id bigint NOT NULL REFERENCES products, body text);
CREATE INDEX ON reviews (product_id);
SQL
compare 'next release' migrations/[34]_*
printf '%-14s %8s %10d\n' 'nothing to do' '' "$(timed deploy)"
