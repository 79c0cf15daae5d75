#!/bin/bash
# For each seed, the percentage of a typical day's written bytes that omniscient unified NVRAM of 128 KiB, 1 MiB and
# 8 MiB sends. Fails if one is outside the range of Sprite's six typical days. Usage: nvram-days.sh SPRITEFS SEED...
set -euo pipefail
spritefs=$1
shift
status=0
for seed in "$@"; do
    "$spritefs" trace generate --clients 40 --duration 24h --seed "$seed" -o - 2>/dev/null |
        "$spritefs" replay - --policy unified --replacement omniscient --nvram 128KiB,1MiB,8MiB --csv |
        awk -F, -v seed="$seed" '
            BEGIN { split("48 41 29", least, " "); split("70 51 45", most, " "); printf "seed %s:", seed }
            NR == 1 { for (i = 1; i <= NF; i++) column[$i] = i; next }
            {
                share = 100 * $column["to_server.total"] / $column["app.written"]
                outside += share < least[NR - 1] || share > most[NR - 1]
                printf " %.1f", share
            }
            END { print outside ? " OUTSIDE" : ""; exit outside || NR != 4 }' || status=1
done
exit $status
