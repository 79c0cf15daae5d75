#!/bin/bash
# check.sh [FOLDER]: compares the NFS model with Linux's own client and server, in QEMU on Debian's kernel 6.12,
# or on the one that SPRITEFS_KERNEL names.
# It records three workloads, makes their calls on real mounts, and replays them at the times at which those were made.
# FOLDER keeps the traces and the counts. Traces that are there already are used in place of the recorded ones.
# It needs what tests/mount/kernels.sh does, and Debian's nfs-kernel-server, strace and sqlite3. It needs no root.
set -euo pipefail
folder=${1:+$(mkdir -p "$1" && realpath "$1")}
cd "$(dirname "$0")/../.."
player=$(cargo test --workspace --bench nfs_player --no-run 2>&1 | sed -n 's/.*nfs_player.rs (\(.*\))/\1/p')
player=$(realpath "${player:?the player does not build}")
spritefs=$(realpath "$(dirname "$player")/../spritefs")
. tests/guest.sh
folder=${folder:-$(mktemp -d -p "$work")}
compgen -G "$folder/*.csv" >/dev/null || benches/nfs/record.sh "$spritefs" "$folder"

for name in bash mke2fs rpcbind rpc.mountd rpc.nfsd exportfs; do
    carry "$(PATH=/usr/bin:/usr/sbin:$PATH type -P "$name")" "bin/$name"
done
carry "$player" bin/player
mkdir -p "$root"/{traces,counts,export,mnt/0,mnt/1,run/rpcbind,var/lib/nfs}
cp "$folder"/*.csv "$root/traces"
cp /etc/{netconfig,services,protocols} "$root/etc"
printf '%s\n' root:x:0:0::/: _rpc:x:0:0::/: >"$root/etc/passwd"
modules="loop sunrpc grace lockd nfs_acl auth_rpcgss nfs_localio nfsd netfs fscache nfs nfsv3"
cat >"$root/init" <<END
#!/bin/bash
/busybox/busybox --install -s /busybox
export PATH=/bin:/busybox
(
    set -e
    mount -t proc proc /proc
    mount -t devtmpfs dev /dev
    for module in $modules; do [ ! -e /modules/\$module.ko ] || insmod /modules/\$module.ko; done
    ip link set lo up
    truncate -s 1G /disk
    mke2fs -q -t ext4 -O ^has_journal /disk
    mount -o loop /disk /export
    mount -t nfsd nfsd /proc/fs/nfsd
    # A server with this little memory would offer less than the usual 1 MiB.
    echo 1048576 >/proc/fs/nfsd/max_block_size
    touch /etc/exports /var/lib/nfs/{etab,rmtab}
    rpcbind
    exportfs -o rw,no_root_squash,no_subtree_check,fsid=1 127.0.0.1:/export
    rpc.mountd -N 4
    rpc.nfsd -N 4
    uname -r
    for trace in /traces/*.csv; do
        name=\$(basename \$trace .csv)
        player \$trace plant /export/\$name
        # Two mounts that share no cache are two clients.
        for place in /mnt/*; do
            mount -t nfs -o vers=3,nolock,nosharecache,addr=127.0.0.1 127.0.0.1:/export/\$name \$place
        done
        cat /proc/self/mountstats >/counts/\$name.before
        player \$trace play /mnt/* >/counts/\$name.times
        cat /proc/self/mountstats >/counts/\$name.after
        umount /mnt/*
    done
    tar cz -C /counts . | base64 >/dev/ttyS1
)
echo "the guest's status is \$?"
poweroff -f
END
chmod +x "$root/init"
boot "${SPRITEFS_KERNEL:-6.12}" "$modules" -serial "file:$work/counts"
tr -d '\r' <"$work/counts" | base64 -d | tar xz --no-same-owner -C "$folder"
python3 benches/nfs/compare.py "$spritefs" "$folder"
