#!/usr/bin/env bash
# Runs the tests of adoption against every real tool, also sqlx-cli and the Diesel CLI, which the
# first run compiles.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/packages.sh
source scripts/packages.sh
# shellcheck source=scripts/tools.sh
source scripts/tools.sh

require_quick_tools
require_compiled_tools
scripts/test.sh --test suite -- adopt::
