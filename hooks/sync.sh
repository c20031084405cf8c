# shellcheck shell=sh

# Standard input and the exit code belong to the previous hook: a sync never fails git.
run_previous "$@"
status=$?
run_instep "$@" </dev/null
exit "$status"
