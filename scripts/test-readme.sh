#!/usr/bin/env bash
# Runs the README's commands as they stand there, and checks that its samples are what the tour prints.
# The tour and the installer take the debug build of the tests, and the home folder is a throwaway one.
# --quick leaves out the line that runs the tests.
set -euo pipefail
cd "$(dirname "$0")/.."

fail() {
    echo "README.md: $*" >&2
    exit 1
}
case ${1:-} in
'') skipped='^$' ;;
--quick) skipped='^scripts/test\.sh' ;;
*) echo "usage: scripts/test-readme.sh [--quick]" >&2 && exit 2 ;;
esac

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
# Each block of code becomes a file NUMBER.HEADING.LANGUAGE.
awk -v folder="$work" '
    /^```/ { file = file ? "" : sprintf("%s/%02d.%s.%s", folder, ++number, heading, substr($0, 4)); next }
    file { print > file; next }
    /^#/ { heading = $2 }' README.md
for file in "$work"/*; do
    case $file in *.sh | *.console) ;; *) fail "a block is marked neither sh nor console, so nothing checks it" ;; esac
done
# CI runs the tests through the README alone.
for command in examples/tour.sh scripts/test.sh ./install.sh; do
    grep -q "^$command" "$work"/*.sh || fail "it no longer runs $command"
done

# `cargo build` would compile some crates a second time, with other features.
cargo test --locked --no-run
INSTEP=$(realpath "${CARGO_TARGET_DIR:-target}/debug/instep")
export INSTEP CARGO_HOME=${CARGO_HOME:-$HOME/.cargo} RUSTUP_HOME=${RUSTUP_HOME:-$HOME/.rustup}
export HOME=$work/home PRODUCTION=sqlite:$work/production.db LANGUAGE=en
export PATH=$HOME/.local/bin:$PATH
# shellcheck disable=SC2046
unset DATABASE_URL INSTEP_SKIP XDG_CONFIG_HOME $(git rev-parse --local-env-vars)
export GIT_CONFIG_NOSYSTEM=1

project=$HOME/code/my-project
git init -qb main "$project"
cp -R migrations "$project"

for block in "$work"/*.sh; do
    case $block in *.Use.sh) folder=$project ;; *) folder=$PWD ;; esac
    commands=$(sed "\|$skipped|d" "$block")
    (cd "$folder" && bash -euvc "$commands" </dev/null 2>&1) | tee -a "$work/output"
done
[ "$(command -v instep)" = "$HOME/.local/bin/instep" ] || fail "its commands did not install instep"
(cd "$project" && instep verify && instep verify --database-url "$PRODUCTION") ||
    fail "its commands did not bring both databases in step"

timeless() { sed -E 's/\([0-9]+ ms\)/(N ms)/; s/[0-9]+ seconds? ago/N seconds ago/' "$1"; }
output=$(timeless "$work/output")
for sample in "$work"/*.console; do
    wanted=$(timeless "$sample")
    [[ $output$'\n' == *"$wanted"$'\n'* ]] || fail "the tour no longer prints this:"$'\n'"$wanted"
done
echo "README.md: its commands ran, and its samples match"
