#!/bin/bash
# kernels.sh VERSION...: runs a short form of the two-mount tests, and LMDB, in QEMU on Debian's kernels 6.1 or 6.12.
# Needs Debian's apt on x86-64, and its packages qemu-system-x86, busybox-static, cpio, e2fsprogs, git and liblmdb-dev.
# It needs no root, and the guest has no network. SPRITEFS_TESTS replaces the filters that choose the tests.
set -euo pipefail
cd "$(dirname "$0")/../.."
tests=${SPRITEFS_TESTS:-model::random concurrent::each_message concurrent::a_counter_under_mkdir concurrent::a_file_is_replaced \
crashes::git sharing::a_mapping sharing::a_working_directory}
program=$(cargo test --workspace --no-run 2>&1 | sed -n 's/.*tests\/mount\/main.rs (\(.*\))/\1/p')
program=$(realpath "${program:?the tests do not build}")
spritefs=$(realpath "$(dirname "$program")/../spritefs")
. tests/guest.sh

for name in bash git mke2fs mount umount unshare mountpoint mv stat touch sync env pwd; do
    carry "$(PATH=/usr/bin:/usr/sbin:$PATH type -P "$name")" "bin/$name"
done
carry "$program" tests
carry "$spritefs" "$spritefs"
strip "$root/tests" "$root/$spritefs"
cc -O1 -o "$work/lmdb" tests/mount/lmdb.c -llmdb -lpthread
carry "$work/lmdb" bin/lmdb
cat >"$root/init" <<END
#!/bin/bash
/busybox/busybox --install -s /busybox
export PATH=/bin:/busybox HOME=/ SPRITEFS_NO_SKIPS=1 SPRITEFS_EMULATED=1 SPRITEFS_SEEDS=${SPRITEFS_SEEDS:-0..1}
(
    set -e
    mount -t proc proc /proc
    mount -t devtmpfs dev /dev
    ln -s /proc/self/fd /dev/fd
    ln -s /busybox/sh /bin/sh
    for module in /modules/*.ko; do insmod "\$module"; done
    ip link set lo up
    # The model test compares with a local directory, and tmpfs has no extended attributes before 6.6.
    truncate -s 1G /disk
    mke2fs -q -t ext4 -O ^has_journal /disk
    mount -o loop /disk /tmp
    uname -r
    /tests --test-threads 1 $tests

    cd /tmp
    $spritefs serve --data store --listen 127.0.0.1:7420 2>log &
    until grep -q listening log; do sleep 1; done
    for name in a b; do mkdir \$name && $spritefs mount 127.0.0.1:7420 \$name; done
    counts=\$(lmdb a && (lmdb a & lmdb b; wait) | sort | xargs)
    echo LMDB has \$counts keys
    [ "\$(echo \$counts)" = "200 400 600" ]
)
echo "the guest's status is \$?"
poweroff -f
END
chmod +x "$root/init"

for version in "$@"; do
    boot "$version" "fuse loop"
done
