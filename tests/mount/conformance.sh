#!/bin/bash
# conformance.sh SPRITEFS [OPERATIONS [SEED...]]: pjdfstest and fsx on a mount with NVRAM and one without.
# Needs root, and `cargo install --locked pjdfstest@0.2.2 fsx@0.3.2`.
. "$(dirname "$0")/stand.sh"
operations=${2:-5000}
seeds=("${@:3}")

cat >pjdfstest.toml <<'END'
[features]
[settings]
naptime = 0.01
[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"]]
END
cat >fsx.toml <<'END'
[weights]
close_open = 1
invalidate = 1
fsync = 0.2
fdatasync = 0.2
posix_fallocate = 0.5
punch_hole = 0.5
sendfile = 1
copy_file_range = 1
END

mount_as plain
mount_as nvram --nvram-file "$work/nv" --nvram 8MiB
for mount in plain nvram; do
    mkdir "$mount/$mount"
    timeout 300 pjdfstest -c pjdfstest.toml -p "$work/$mount/$mount" >results 2>&1 || true
    echo "pjdfstest, $mount: $(tail -n 1 results)"
    tail -n 1 results | grep -q ' 0 failed' || { grep -A 4 FAILED results; exit 1; }
    for seed in "${seeds[@]:-1}"; do
        echo -n "fsx, $mount, seed $seed, $operations operations: "
        timeout 1800 fsx -N "$operations" -S "$seed" -P "$work" -f fsx.toml "$mount/$mount/fsx-$seed"
    done
done
