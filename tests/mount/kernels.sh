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
kernels=$(dirname "$spritefs")/../kernels
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root

# fetch VERSION: unpacks the newest cloud kernel of that version, once.
fetch() {
    [ ! -d "$kernels/$1" ] || return 0
    local package
    package=$(apt-cache pkgnames "linux-image-$1." | grep 'cloud-amd64$' | sort -V | tail -n 1) ||
        { echo "apt knows no cloud kernel $1; run apt-get update on Debian 12" && exit 1; }
    (cd "$work" && apt-get download -qq "$package" 2>/dev/null && dpkg-deb --extract "$package"_*.deb unpacked)
    mkdir -p "$kernels"
    mv "$work/unpacked" "$kernels/$1"
}

# carry PROGRAM PLACE: copies it into the guest, with its libraries.
carry() {
    install -D "$1" "$root/$2"
    ldd "$1" 2>/dev/null | grep -o '/[^ ]*' | while read -r library; do install -D "$library" "$root/$library"; done || true
}

mkdir -p "$root"/{dev,proc,tmp,etc,modules}
carry "$(command -v busybox)" busybox/busybox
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
    fetch "$version"
    rm -f "$root"/modules/*
    find "$kernels/$version" \( -name 'fuse.ko*' -o -name 'loop.ko*' \) -exec cp {} "$root/modules" \;
    find "$root/modules" -name '*.xz' -exec xz -d {} +
    (cd "$root" && find . | cpio --quiet -o -H newc -R 0:0) >"$work/initrd"
    timeout 3000 qemu-system-x86_64 -accel tcg -smp 2 -m 3G -nic none -nographic -no-reboot \
        -kernel "$kernels/$version"/boot/vmlinuz-* -initrd "$work/initrd" \
        -append 'console=ttyS0 quiet panic=-1 mitigations=off' </dev/null | stdbuf -o0 tr -d '\r\033' | tee "$work/console"
    grep -q "the guest's status is 0" "$work/console" || { echo "FAILED on Linux $version" && exit 1; }
done
