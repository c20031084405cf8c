# shellcheck shell=bash
# Installing Debian packages, for the scripts that source this file.

# Installs the packages where this user can. Otherwise says which are missing, and fails.
install_packages() {
    [ $# -gt 0 ] || return 0
    local as_root=(env DEBIAN_FRONTEND=noninteractive)
    [ "$(id -u)" = 0 ] || as_root=(sudo -n "${as_root[@]}")
    if command -v apt-get >/dev/null && "${as_root[@]}" true 2>/dev/null; then
        echo "installing $*" >&2
        # One unreachable source fails the update, though the others may have the packages.
        "${as_root[@]}" apt-get update -qq >&2 || true
        "${as_root[@]}" apt-get install -qq -y --no-install-recommends "$@" >&2 && return
    fi
    echo "missing: $*" >&2
    echo "on Debian or Ubuntu, run: sudo apt-get install $*" >&2
    return 1
}

# Whether all of these programs are on PATH.
has() {
    local program
    for program in "$@"; do
        command -v "$program" >/dev/null || return 1
    done
}
