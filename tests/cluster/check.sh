#!/bin/bash
# Runs docker-compose.yml as a project of its own: first calmly, to compare its counts, then under faults.
# Usage: check.sh SPRITEFS
set -euo pipefail
# shellcheck source=tests/cluster/project.sh
source "$(dirname "$0")/project.sh"
deploy/build-image.sh "$spritefs" >/dev/null
replay() { compose run --rm -T replay trace.csv "$@"; }

echo "== The cluster counts what a direct replay does"
compose up -d 2>/dev/null
# Of a client's interface on the files network: bytes and packets sent, then received.
counters() {
    local container address interface
    container=$(compose ps -q "$1")
    address=$(docker inspect -f "{{(index .NetworkSettings.Networks \"${COMPOSE_PROJECT_NAME}_files\").MacAddress}}" "$container")
    # The image has no shell, but a container's sysfs can be read from outside it.
    interface=$(dirname "$(grep -l "$address" /proc/"$(docker inspect -f '{{.State.Pid}}' "$container")"/root/sys/class/net/*/address)")
    cat "$interface"/statistics/{tx_bytes,tx_packets,rx_bytes,rx_packets} | xargs
}
before=$(for client in client{1,2,3}; do counters "$client"; done)
replay --csv >cluster.csv
after=$(for client in client{1,2,3}; do counters "$client"; done)
"$spritefs" replay trace.csv --csv >direct.csv
columns() { awk -F, -v pattern="$2" 'NR == 1 { for (i = 1; i <= NF; i++) if ($i ~ pattern) kept[++n] = i; next }
    { for (i = 1; i <= n; i++) printf "%s ", $kept[i]; print "" }' "$1"; }
same='^(app|to_server|from_server|absorbed|cache|verified)[.]|^round_trips'
diff <(columns direct.csv "$same") <(columns cluster.csv "$same") || fail "the counts differ"
[ -s results/report.html ] && [ -s results/result.json ] || fail "the results are missing"

# Ethernet, IP and TCP with timestamps take 66 bytes a packet.
paste <(echo "$before") <(echo "$after") | cat - <(columns cluster.csv '^wire[.](to|from)') | awk '
    NF == 8 { sent += $5 - $1 - 66 * ($6 - $2); received += $7 - $3 - 66 * ($8 - $4); next }
    { to += $1; from += $2 }
    END {
        printf "interfaces over sockets: %.4f sent, %.4f received\n", sent / to, received / from
        exit (sent / to - 1) ^ 2 > 0.0001 || (received / from - 1) ^ 2 > 0.0001
    }' || fail "the sockets and the interfaces differ by over 1%"

echo "== A replay rides out a killed server, a cut and a killed NVRAM client"
replay --policy unified --speed 20 --csv >faults.csv &
replaying=$!
await_dirty_data() {
    until compose run --rm -T status --json 2>/dev/null | tr -d ' \n' | grep -q '"nvram":true[^]]*"dirty":{"bytes":[1-9]'; do
        kill -0 $replaying || fail "the replay ended before the faults did"
    done
}
fsck() { compose run --rm -T --no-deps "$1" fsck --data /data --nvram-file /nvram/buffer || fail "$1 is damaged"; }
await_dirty_data
docker kill "$(compose ps -q server1)" >/dev/null
fsck server1
docker start "$(compose ps -a -q server1)" >/dev/null
container=$(compose ps -q client2)
docker network disconnect "${COMPOSE_PROJECT_NAME}_files" "$container"
docker network disconnect "${COMPOSE_PROJECT_NAME}_control" "$container"
sleep 5
docker network connect "${COMPOSE_PROJECT_NAME}_files" "$container"
docker network connect --alias agent2 --alias agents "${COMPOSE_PROJECT_NAME}_control" "$container"
await_dirty_data
docker kill "$(compose ps -q client1)" >/dev/null
docker start "$(compose ps -a -q client1)" >/dev/null
wait $replaying || fail "the replay failed"
read -r mismatches restarts < <(columns faults.csv '^(verified.mismatches|restarts)$')
[ "$mismatches" = 0 ] && [ "$restarts" -gt 0 ] || fail "$mismatches mismatches, and $restarts clients went on from NVRAM"

echo "== Two containers share a mount"
start_mounts
inside mount1 'echo hello > /mnt/greeting; echo far > /mnt/users/greeting'
[ "$(inside mount2 'cat /mnt/greeting /mnt/users/greeting' | xargs)" = "hello far" ] || fail "the mounts differ"

echo "== SIGTERM stops everything cleanly, and fsck finds nothing"
compose --profile mount stop 2>/dev/null
for service in server{1,2} client{1,2,3} mount{1,2}; do
    [ "$(docker inspect -f '{{.State.ExitCode}}' "$(compose ps -a -q "$service")")" = 0 ] || fail "$service did not stop cleanly"
done
fsck server1
fsck server2
