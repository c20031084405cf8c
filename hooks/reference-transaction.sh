# shellcheck shell=sh

# git runs this many times in one command, so no process starts unless the current branch moved.
[ "$1" = committed ] || has_previous || exit 0

updates=''
moved=''
while read -r old new ref; do
    updates="$updates$old $new $ref
"
    if [ "$1" != committed ] || [ "$old" = "$new" ] || [ -n "$moved" ]; then continue; fi
    case $ref in
    HEAD) moved=yes ;;
    refs/heads/*) [ "$ref" = "$(git symbolic-ref -q HEAD)" ] && moved=yes ;;
    esac
done

status=0
if has_previous; then
    printf %s "$updates" | run_previous "$@"
    status=$?
fi
[ -z "$moved" ] || run_instep "$@" </dev/null
exit "$status"
