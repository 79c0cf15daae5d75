#!/bin/bash
# Installs the committed code outside the checkout, from the .deb, from the packaged crates and from a git URL, and
# replays with each. As root, it also installs the .deb with dpkg and mounts through it, where no other process sees that.
# Usage: check.sh
set -euo pipefail
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
git clone --quiet "$(dirname "$0")/../.." "$folder/clone"
# The three builds share their dependencies.
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$folder/target}
cd "$folder/clone"
version=$(cargo pkgid | sed 's/.*[@#]//')
deploy/build-deb.sh
cargo package --quiet --locked --workspace
cargo install --quiet --locked --root "$folder/git" --git "file://$folder/clone" spritefs

cd "$folder"
mv clone gone
dpkg-deb --extract "$CARGO_TARGET_DIR"/debian/spritefs_"$version"-*.deb deb
for file in usr/share/man/man1/spritefs{,-replay}.1.gz usr/share/bash-completion/completions/spritefs \
    usr/share/zsh/vendor-completions/_spritefs usr/share/fish/vendor_completions.d/spritefs.fish; do
    [ -s "deb/$file" ] || { echo "FAILED: the .deb lacks $file"; exit 1; }
done
find deb -name spritefs.service | grep -q . || { echo "FAILED: the .deb lacks the unit"; exit 1; }

# The crates are in no registry, so the unpacked ones stand in for each other.
mkdir crates
patches=()
for crate in "$CARGO_TARGET_DIR"/package/spritefs*-"$version".crate; do
    tar -C crates -xf "$crate"
    name=$(basename "$crate" "-$version.crate")
    [ "$name" = spritefs ] || patches+=(--config "patch.crates-io.$name.path='$folder/crates/$name-$version'")
done
cargo install --quiet --root "$folder/crates" --path "crates/spritefs-$version" "${patches[@]}"

for program in deb/usr/bin/spritefs crates/bin/spritefs git/bin/spritefs; do
    "$program" replay --report report.html >table
    grep -q "^spritefs $version" table && grep -q 'no mismatch' table && grep -q '<svg' report.html
    echo "$program replays"
    rm report.html
done

[ "$(id -u)" = 0 ] || exit 0
unshare --mount --pid --fork --mount-proc bash -euo pipefail -s "$CARGO_TARGET_DIR"/debian/spritefs_"$version"-*.deb <<'END'
for top in usr etc var; do
    mkdir -p "layers/$top"/{upper,work}
    mount -t overlay -o "lowerdir=/$top,upperdir=$PWD/layers/$top/upper,workdir=$PWD/layers/$top/work" overlay "/$top"
done
export HOME=$PWD PATH=/usr/sbin:/usr/bin:/sbin:/bin
dpkg --install "$1" >/dev/null
spritefs serve --data store --listen 127.0.0.1:0 2>log &
for _ in $(seq 100); do grep -q 'listening on' log || sleep 0.1; done
server=$(sed -n 's/.*listening on //p' log)
mkdir files
mount -t spritefs "$server:/" files && echo kept >files/note && umount files
mount -t spritefs "$server:/" files && [ "$(cat files/note)" = kept ] && umount files
dpkg --purge spritefs >/dev/null
[ ! -e /sbin/mount.spritefs ] && echo "the .deb installs, mounts and purges"
END
