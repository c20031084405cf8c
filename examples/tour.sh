#!/usr/bin/env bash
# Shows a SQLite database that follows git branches, in a temporary repository.
# It builds instep first, unless $INSTEP names a binary.
set -euo pipefail

source_dir=$(cd "$(dirname "$0")/.." && pwd)

if [ -z "${INSTEP:-}" ]; then
    command -v cargo >/dev/null || {
        echo "tour: building instep needs cargo, which rustup installs" >&2
        exit 1
    }
    target=${CARGO_TARGET_DIR:-$source_dir/target}
    cargo build --locked --manifest-path "$source_dir/Cargo.toml" --target-dir "$target"
    INSTEP=$target/debug/instep
fi
binary=$(command -v "$INSTEP")
binary=$(cd "$(dirname "$binary")" && pwd)/$(basename "$binary")
instep() { "$binary" "$@"; }

# Nothing of the caller's git settings or database may reach the tour.
# shellcheck disable=SC2046
unset DATABASE_URL INSTEP_SKIP $(git rev-parse --local-env-vars)
export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1
export GIT_AUTHOR_NAME=Tour GIT_AUTHOR_EMAIL=tour@example.com
export GIT_COMMITTER_NAME=Tour GIT_COMMITTER_EMAIL=tour@example.com

shop=$(mktemp -d)
trap 'rm -rf "$shop"' EXIT
cd "$shop"

chapter() { printf '\n# %s\n' "$1"; }
show() {
    printf '$ %s\n' "$*"
    "$@" 2>&1
}
commit() {
    git add -A
    printf '$ git commit -m "%s"\n' "$1"
    git commit -qm "$1" 2>&1
}

# Runs SQL as the shop's application would, and fails where no client is installed.
sql() {
    if command -v sqlite3 >/dev/null; then
        sqlite3 -batch -init /dev/null dev.db "$1"
    elif python3 -c 'import sqlite3' 2>/dev/null; then
        python3 -c 'import sqlite3, sys
for row in sqlite3.connect("dev.db", isolation_level=None).execute(sys.argv[1]): print(*row, sep="|")' "$1"
    else
        return 1
    fi
}
query() {
    local rows
    if $has_client; then
        rows=$(sql "$1")
        printf 'sql> %s\n%s\n' "$1" "${rows:-(done)}"
    fi
}

chapter "A shop with four migrations. instep creates dev.db, loads them and installs its hooks."
git init -qb main
cp -R "$source_dir/migrations" .
commit "Start the shop"
show instep init
has_client=true
sql "SELECT 1" >/dev/null || has_client=false

chapter "A branch adds reviews. Its migration has no down."
show git switch -qc reviews
cat >migrations/20260302091500_add_reviews.sql <<'SQL'
CREATE TABLE reviews (
    id integer NOT NULL PRIMARY KEY,
    stars integer NOT NULL,
    body varchar(200) NOT NULL
);
SQL
reviews="INSERT INTO reviews VALUES (1, 5, 'Boils fast'), (2, 3, 'Whistles')"
$has_client || echo "$reviews;" >>migrations/20260302091500_add_reviews.sql
commit "Add reviews"
query "$reviews"

chapter "Back on main the table is gone, and its rows are on the shelf."
show git switch main
query "SELECT count(*) FROM sqlite_master WHERE name = 'reviews'"

chapter "Meanwhile main moves on."
echo "ALTER TABLE orders ADD COLUMN note varchar(200);" >migrations/20260304140210_order_notes.sql
commit "Add order notes"

chapter "The rows come back with their branch."
show git switch -q reviews
query "SELECT * FROM reviews"
if $has_client; then [ "$(sql "SELECT count(*) FROM reviews")" = 2 ]; fi

chapter "A merge brings both together."
show git merge -q --no-edit main
show instep status

chapter "Two branches change customers. git would merge them without a word, so instep stops the commit."
git switch -q main >/dev/null 2>&1
git switch -qc phone
git switch -q main
echo "ALTER TABLE customers ADD COLUMN city varchar(80);" >migrations/20260306170000_add_city.sql
commit "Add city"
show git switch -q phone
echo "ALTER TABLE customers ADD COLUMN phone varchar(20);" >migrations/20260305091500_add_phone.sql
if commit "Add phone"; then
    echo "tour: that commit should have been refused" >&2
    exit 1
fi

chapter "The advice puts this branch's migration second."
show git stash -qu
show git merge -q main
show git stash pop -q
show instep resolve
commit "Add phone"
show instep check
