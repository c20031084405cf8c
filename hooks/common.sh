#!/bin/sh
# Written by instep. `instep hooks uninstall` removes it and puts back the hook that was here.

# husky runs a hook with -e, under which any fault would stop git.
set +e

hook=''
installed=''
displaced=''
previous=${0%/*}/../$displaced/$hook

has_previous() {
    [ -x "$previous" ]
}

run_previous() {
    ! has_previous || "$previous" "$@"
}

# A GUI client's PATH is bare, so the path at installation comes first. No program inside the
# worktree is ever taken, because a branch could have put it there.
find_instep() {
    instep=$installed
    [ -x "$instep" ] && return
    worktree=$(pwd -P)
    folders=$PATH:$HOME/.cargo/bin:$HOME/.local/bin:/usr/local/bin:/opt/homebrew/bin:
    while [ -n "$folders" ]; do
        folder=${folders%%:*}
        folders=${folders#*:}
        case $folder in /*) ;; *) continue ;; esac
        instep=$folder/instep
        if [ -d "$instep" ] || [ ! -x "$instep" ]; then continue; fi
        case $(cd "$folder" && pwd -P)/ in "$worktree"/*) continue ;; esac
        case $(readlink -f "$instep") in "$worktree"/*) continue ;; esac
        return 0
    done
    echo "instep: $installed is gone, so the $hook hook did nothing; install instep and run: instep hooks install" >&2
    return 1
}

run_instep() {
    case ${INSTEP_SKIP:-0} in 0) ;; *) return 0 ;; esac
    find_instep || return 0
    "$instep" hook "$hook" "$@"
}
