#!/bin/bash
# Shows that the model test and the races can fail: undoes one safeguard at a time, and prints the test that catches it.
# It edits the sources in place and puts them back.
. "$(dirname "$0")/../mutate.sh"
export SPRITEFS_SEEDS=${SPRITEFS_SEEDS:-0..12}

catch() {
    cargo test --workspace --test mount -- "$1" 2>&1 | grep '^test .* FAILED$'
}

mutate "the second look at a rename's first name" mount/src/kernel/state/rules.rs \
    's/if \*found == node && !is_here(place)/& \&\& false/' concurrent::each_message
mutate "following a directory that another mount has moved" mount/src/posix/places.rs \
    's/if is_misplaced {/if is_misplaced \&\& false {/' model::random
mutate "lowering the kernel's size of a shortened file" mount/src/kernel/state/pages.rs \
    's/size < most_size && is_alone\|size < self.highest_size/& \&\& false/' model::random
exit $status
