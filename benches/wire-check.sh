#!/bin/bash
# Compares the bytes that a gRPC replay reports with the kernel's loopback counters.
# Usage: benches/wire-check.sh SPRITEFS [REPLAY ARGUMENTS...]
# Runs in a network namespace of its own, so that nothing else is on loopback. Needs unshare and ip.
set -euo pipefail

if [ -z "${WIRE_CHECK_ISOLATED:-}" ]; then
    WIRE_CHECK_ISOLATED=1 exec unshare --net --map-root-user "$0" "$@"
fi
spritefs=$1
shift
ip link set lo up

csv=$("$spritefs" replay "$@" --transport grpc --csv)
sum() {
    awk -F, -v pattern="$1" 'NR == 1 { for (i = 1; i <= NF; i++) if ($i ~ pattern) wanted[i] }
        NR > 1 { for (i in wanted) total += $i } END { printf "%.0f", total }' <<<"$csv"
}
read -r bytes packets < <(awk -F '[: ]+' '$2 == "lo" { print $3, $4 }' /proc/net/dev)

# Loopback counts each packet's IPv4 header (20 bytes) and TCP header with timestamps (32).
awk -v wire="$(sum '^wire\\.(to|from)')" -v uncounted="$(sum '^uncounted_wire')" -v bytes="$bytes" -v packets="$packets" 'BEGIN {
    kernel = bytes - 52 * packets - uncounted
    off = 100 * (wire - kernel) / kernel
    printf "wire %.0f; kernel %.0f, less headers of %.0f packets and %.0f uncounted: %.0f; difference %.3f%%\n",
        wire, bytes, packets, uncounted, kernel, off
    exit (off > 2 || off < -2)
}'
