# For scripts that run a program of ours in QEMU, on one of Debian's kernels. They set `spritefs` first, fill `$root`
# and write its `init`, which ends by printing "the guest's status is N". The guest has no network.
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

# boot VERSION MODULES [QEMU_ARGUMENT...]: the modules, which are names with spaces between, go into /modules.
boot() {
    local version=$1 module
    fetch "$version"
    rm -f "$root"/modules/*
    for module in $2; do find "$kernels/$version" -name "$module.ko*" -exec cp {} "$root/modules" \; ; done
    find "$root/modules" -name '*.xz' -exec xz -d {} +
    (cd "$root" && find . | cpio --quiet -o -H newc -R 0:0) >"$work/initrd"
    timeout 3000 qemu-system-x86_64 -accel tcg -smp 2 -m 3G -nic none -nographic -no-reboot -serial mon:stdio "${@:3}" \
        -kernel "$kernels/$version"/boot/vmlinuz-* -initrd "$work/initrd" \
        -append 'console=ttyS0 quiet panic=-1 mitigations=off' </dev/null | stdbuf -o0 tr -d '\r\033' | tee "$work/console"
    grep -q "the guest's status is 0" "$work/console" || { echo "FAILED on Linux $version" && exit 1; }
}

mkdir -p "$root"/{dev,proc,tmp,etc,modules}
carry "$(command -v busybox)" busybox/busybox
