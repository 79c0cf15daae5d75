#!/bin/bash
# Builds a Debian package in target/debian, and prints its path. It installs cargo-deb under target if that is missing.
# Usage: build-deb.sh
set -euo pipefail
cd "$(dirname "$0")/.."
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
PATH=$PATH:$target/tools/bin
command -v cargo-deb >/dev/null || cargo install --locked --debug --root "$target/tools" --target-dir "$target/tools" cargo-deb@3.8.0

cargo build --release --locked
# Cargo.toml says where these go.
spritefs=$target/release/spritefs made=$target/release/deb
rm -rf "$made" && mkdir -p "$made/helpers"
"$spritefs" man "$made/man"
gzip -9 --no-name "$made"/man/*.1
for shell in bash fish zsh; do "$spritefs" completions $shell >"$made/$shell"; done
# mount(8) goes by the type in fstab, and umount(8) by the one that the kernel reports.
for helper in {mount,umount}.{spritefs,fuse.spritefs}; do ln -s /usr/bin/spritefs "$made/helpers/$helper"; done
cargo deb --no-build --locked
