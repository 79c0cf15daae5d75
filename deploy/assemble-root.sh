#!/bin/bash
# Lays out the runtime image: the binary, the libraries that it loads, and empty directories for volumes.
# Beside those goes a shell with a few tools, for the containers that mount.
# Usage: assemble-root.sh BINARY DIRECTORY
set -euo pipefail
binary=$1 system=$2/system state=$2/state shell=$2/shell
umask 022

install -D "$binary" "$system/usr/bin/spritefs"
if command -v strip >/dev/null; then strip "$system/usr/bin/spritefs"; fi
libraries=$(ldd "$binary" | grep -o '/[^ ]*' || true)
# Before version 2.34, glibc looks up host names through libraries that it loads itself.
libc=$(grep '/libc\.so' <<<"$libraries" || true)
for library in $libraries ${libc:+"${libc%/*}"/lib{nss_dns,nss_files,resolv}.so.2}; do
    if [ -e "$library" ]; then install -D "$library" "$system$library"; fi
done
# For a bucket behind https.
authorities=/etc/ssl/certs/ca-certificates.crt
if [ -e $authorities ]; then install -D -m 644 $authorities "$system$authorities"; fi
mkdir -p "$system/etc" "$state"/{data,nvram,secret,tmp}
echo 'spritefs:x:65532:65532::/:/nonexistent' >"$system/etc/passwd"
echo 'spritefs:x:65532:' >"$system/etc/group"

mkdir -p "$shell"/{mnt,tmp}
for tool in sh cat cp df ls mkdir mv rm sleep; do
    program=$(type -P $tool)
    install -D "$program" "$shell/bin/$tool"
    for library in $(ldd "$program" | grep -o '/[^ ]*'); do install -D "$library" "$shell$library"; done
done
