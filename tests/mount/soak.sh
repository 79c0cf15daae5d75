#!/bin/bash
# soak.sh MINUTES [FIRST_SEED]: the model test and the races on real mounts, with new seeds until the time is up.
set -euo pipefail
cd "$(dirname "$0")/../.."
seconds=$((${1:?give the number of minutes} * 60)) seed=${2:-0}
cargo test --workspace --test mount --no-run

SECONDS=0
while ((SECONDS < seconds)); do
    export SPRITEFS_SEEDS=$seed..$((seed + 4)) SPRITEFS_NO_SKIPS=1
    output=$(cargo test --workspace --test mount -- model:: concurrent:: 2>&1) ||
        { echo "$output" && echo "FAILED with SPRITEFS_SEEDS=$SPRITEFS_SEEDS" && exit 1; }
    echo "after $SECONDS s, seeds $SPRITEFS_SEEDS: $(grep '^test result' <<<"$output")"
    seed=$((seed + 4))
done
