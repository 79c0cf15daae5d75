#!/bin/bash
# Types the manual's compose commands into a fresh copy of the checkout, which builds from the real Dockerfile and context.
# Usage: first-commands.sh SPRITEFS [COMPOSE...]     Each COMPOSE is another program to try, beside the machine's own.
set -euo pipefail
# shellcheck source=tests/cluster/project.sh
source "$(dirname "$0")/project.sh"
# Without optimisation, the build takes less than half as long.
CARGO_PROFILE_RELEASE_OPT_LEVEL=0 deploy/stand-in-rust-image.sh >/dev/null
for disk in {1..6}; do echo "12800000000000000$disk,host$disk,0,Write,0,4096,1"; done >msr.csv

# Replays, and prints how many agents sent anything.
busy_agents() {
    compose run --rm -T "$@" replay msr.csv --policy delayed >table 2>log || fail "$(tail -n 30 table log)"
    grep -q '^delayed  *24.0 KiB' table || fail "there is no table in: $(cat table)"
    python3 -c 'import json; print(sum(a["to_server"] > 0 for a in json.load(open("results/result.json"))["runs"][0]["agents"]))'
}

for program in "$program" "${@:2}"; do
    echo "== $program: the first command builds and prints the table"
    [ "$(busy_agents)" = 3 ] || fail "three agents were expected"

    echo "== $program: --scale adds agents, and each replay keeps its results"
    compose up -d --scale client=3 >log 2>&1 || fail "$(cat log)"
    [ "$(busy_agents)" = 6 ] || fail "the new agents were not used"
    compose up -d --scale client1=2 >log 2>&1 || fail "$(cat log)"
    [ "$(busy_agents --no-deps)" = 4 ] || fail "the second client1 was not used"
    kept=(results/*/report.html)
    [ ${#kept[@]} = 3 ] && cmp "${kept[2]}" results/report.html || fail "these reports were kept: ${kept[*]}"

    echo "== $program: down drains the mounts before the servers go"
    start_mounts
    inside mount1 'echo unsent > /mnt/last-words'
    compose down >/dev/null 2>&1 || true
    running=$(docker ps --format '{{.Names}}' --filter "label=com.docker.compose.project=$COMPOSE_PROJECT_NAME")
    [ -z "$running" ] || fail "these still run: $running"
    start_mounts
    [ "$(inside mount2 'cat /mnt/last-words')" = unsent ] || fail "the mount's last write is lost"

    remove_cluster
    docker rmi --no-prune "$SPRITEFS_IMAGE"{,-shell} >/dev/null
    rm -r results/*
done
