# For teams that list their hooks in .pre-commit-config.yaml. Each needs instep on PATH.
# pre-commit passes git's arguments in the environment, so a shell puts them back.

- id: instep-post-checkout
  name: instep, after a checkout
  description: Sync the dev database after switch and checkout.
  entry: sh -c 'instep hook post-checkout "$PRE_COMMIT_FROM_REF" "$PRE_COMMIT_TO_REF" "$PRE_COMMIT_CHECKOUT_TYPE"'
  stages: [post-checkout]
  <<: &common
    language: system
    always_run: true
    pass_filenames: false
    verbose: true

- id: instep-post-merge
  name: instep, after a merge
  description: Sync the dev database after merge and pull.
  entry: sh -c 'instep hook post-merge "$PRE_COMMIT_IS_SQUASH_MERGE"'
  stages: [post-merge]
  <<: *common

- id: instep-post-commit
  name: instep, after a commit
  description: Sync the dev database after commit, cherry-pick and revert.
  entry: instep hook post-commit
  stages: [post-commit]
  <<: *common

- id: instep-post-rewrite
  name: instep, after a rebase
  description: Sync the dev database after rebase.
  entry: sh -c 'instep hook post-rewrite "$PRE_COMMIT_REWRITE_COMMAND"'
  stages: [post-rewrite]
  <<: *common

- id: instep-pre-commit
  name: instep, conflicts in a commit
  description: Stop a commit whose migrations conflict.
  entry: instep hook pre-commit
  stages: [pre-commit]
  <<: *common

- id: instep-pre-merge-commit
  name: instep, conflicts in a merge
  description: Stop a merge whose migrations conflict.
  entry: instep hook pre-merge-commit
  stages: [pre-merge-commit]
  <<: *common
