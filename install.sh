#!/bin/sh
# Builds instep and installs it. Given a repository, also runs `instep init` there.
set -eu

usage() {
    cat <<'USAGE'
usage: ./install.sh [--prefix DIR] [REPOSITORY]

Installs DIR/bin/instep. DIR is ~/.local unless you name another.
With REPOSITORY, also runs `instep init` there.
$INSTEP names a binary to install in place of building one.
USAGE
}
fail() {
    echo "install.sh: $2" >&2
    [ "$1" != 2 ] || usage >&2
    exit "$1"
}

prefix=''
repository=''
while [ $# -gt 0 ]; do
    case $1 in
    -h | --help)
        usage
        exit 0
        ;;
    --prefix)
        [ -n "${2:-}" ] || fail 2 "--prefix needs a folder"
        prefix=$2
        shift
        ;;
    --prefix=?*) prefix=${1#--prefix=} ;;
    -*) fail 2 "unknown option $1" ;;
    *)
        [ -z "$repository" ] || fail 2 "name one repository"
        repository=$1
        ;;
    esac
    shift
done

# Everything that can be checked is checked before the long build.
if [ -n "$repository" ]; then
    git -C "$repository" rev-parse --show-toplevel >/dev/null || fail 1 "$repository is not a git worktree"
fi
bin=${prefix:-$HOME/.local}/bin
if ! mkdir -p "$bin" || [ ! -w "$bin" ]; then fail 1 "cannot write to $bin; choose another folder with --prefix"; fi
bin=$(CDPATH='' cd "$bin" && pwd)

if [ -z "${INSTEP:-}" ]; then
    command -v cargo >/dev/null || fail 1 "building instep needs cargo, which rustup installs"
    source_dir=$(CDPATH='' cd "$(dirname "$0")" && pwd)
    target=${CARGO_TARGET_DIR:-$source_dir/target}
    cargo build --release --locked --manifest-path "$source_dir/Cargo.toml" --target-dir "$target"
    INSTEP=$target/release/instep
fi

# A hook may be running the old binary, so it is replaced in one step.
cp "$INSTEP" "$bin/.instep.$$"
chmod 755 "$bin/.instep.$$"
mv -f "$bin/.instep.$$" "$bin/instep"
echo "installed $bin/instep"
case :$PATH: in
*:"$bin":*) ;;
*) echo "add $bin to your PATH to run it by name; the hooks find it either way" ;;
esac

if [ -n "$repository" ]; then
    cd "$repository"
    exec "$bin/instep" init
fi
