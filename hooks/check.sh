# shellcheck shell=sh disable=SC2154

# Both hooks get the list of a push. git's other vetoing hooks have no input.
updates=''
[ "$hook" != pre-push ] || updates=$(cat)
give_updates() {
    [ -z "$updates" ] || printf '%s\n' "$updates"
}

if [ "$hook" = pre-push ]; then
    give_updates | run_previous "$@" || exit
else
    run_previous "$@" || exit
fi
give_updates | run_instep "$@"
# Only a conflict stops git. A fault of instep's own never does.
[ $? != 3 ]
