#!/bin/bash
# Shows that the simulator can fail: removes one safeguard at a time, and prints the seeds that catch it.
# It edits the sources in place and puts them back. Its arguments go to cargo.
. "$(dirname "$0")/../mutate.sh"
# Some take a thousand seeds to catch. A run stops after a few failures.
export SPRITEFS_SEEDS=${SPRITEFS_SEEDS:-0..3000}

catch() {
    cargo "$@" test --test simulation no_seed 2>&1 | grep '^SPRITEFS_SEEDS='
}

mutate "the sync before an acknowledgement" server/src/store/log/mod.rs \
    '/flusher.buffer.sync()?;/d' "$@"
mutate "the recall at open" server/src/rpc/open.rs \
    '/demands.extend(writer.map/d' "$@"
mutate "the retry filter" server/src/rpc/exactly_once.rs \
    '/txn.store.put(key(caller.client/d' "$@"
mutate "the checkpoint before a segment is freed" server/src/store/checkpoint.rs \
    's/next.set_state(state);/& self.disk.remove(\&next.freed())?;/' "$@"
mutate "the recall of a directory that changes" server/src/namespace/mod.rs \
    '/self.accesses.changed.push(directory);/d' "$@"
mutate "the recall of a permission lease" client/src/ops/callbacks.rs \
    's/cx.cache().leases.forget_permissions(file)/{}/' "$@"
mutate "a file's data ahead of its rename" client/src/ops/batches.rs \
    's/change.follows_data.then_some/false.then_some/' "$@"
mutate "closed files' data ahead of a queued barrier" client/src/names/queue.rs \
    '/self.barriers.extend(/d' "$@"
mutate "closed files' data ahead of a barrier that is not queued" client/src/ops/names.rs \
    '/^        flush_closed(cx, barrier, &paths).await?;/d' "$@"
mutate "the wait for the bucket before an acknowledgement" server/src/durability.rs \
    's/if is_strict {/if is_strict \&\& false {/' "$@"
mutate "the wait for the last server's tenure" server/src/store/claim.rs \
    '/sleep_until(tenure_end)/d' "$@"
exit $status
