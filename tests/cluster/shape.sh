#!/bin/bash
# Measures how close `--shape` comes to its round trip and its bandwidth: directly, and in the compose cluster.
# It measures times, so it needs a quiet machine and a release build. Usage: shape.sh SPRITEFS
set -euo pipefail
# shellcheck source=tests/cluster/project.sh
source "$(dirname "$0")/project.sh"
deploy/build-image.sh "$spritefs" >/dev/null
compose up -d 2>/dev/null

rows() { echo time,client,pid,op,path,offset,length,arg && printf '%s\n' "$@"; }
rows 0,a,1,stat,/{1..200},,, >stats.csv
rows 0,a,1,read,/f,0,8388608, >read.csv
rows 0,a,1,write,/f,0,8388608, 0,a,1,fsync,/f,,, >write.csv

# measure WHERE TRACE COLUMN TARGET
measure() {
    local flags=(--policy delayed --cache 64MiB --shape --speed 1 --rtt 20ms --bandwidth 10Mbit --csv)
    if [ "$1" = direct ]; then "$spritefs" replay "$2" "${flags[@]}"; else compose run --rm -T replay "$2" "${flags[@]}" 2>/dev/null; fi |
        awk -F, -v what="$1 $2 $3" -v name="$3" -v target="$4" '
            NR == 1 { for (i = 1; i <= NF; i++) if ($i == name) column = i; next }
            { error = $column / target - 1; printf "%s: %g, %+.1f%% from %g\n", what, $column, 100 * error, target }
            END { exit NR != 2 || error ^ 2 > 0.01 }' || fail "that is over 10% off"
}
for where in direct compose; do
    measure $where stats.csv pace.latency_seconds.p50 0.020
    measure $where read.csv pace.bytes_per_second 1250000
    measure $where write.csv pace.bytes_per_second 1250000
done
