# Sourced by the checks here. It makes a compose project of its own, from a copy of the checkout, and goes there.
# shellcheck shell=bash
spritefs=$(realpath "$1")
if ! docker info >/dev/null 2>&1; then
    echo "No Docker engine answers, so the compose cluster was not tested."
    exit 0
fi
export COMPOSE_PROJECT_NAME=spritefs-check-$$ SPRITEFS_IMAGE=spritefs:check-$$ SPRITEFS_PORT1=0 SPRITEFS_PORT2=0
export SPRITEFS_RUST_IMAGE=spritefs:rust-$$
if docker compose version >/dev/null 2>&1; then program="docker compose"; else program=docker-compose; fi
compose() { $program "$@" </dev/null; }
fail() { echo "FAILED: $*" >&2; compose logs --tail 20 >&2; exit 1; }
inside() { compose exec -T "$1" sh -c "$2"; }
start_mounts() {
    compose --profile mount up -d >/dev/null 2>&1
    for service in mount{1,2}; do
        for _ in $(seq 50); do inside $service 'spritefs status /mnt' >/dev/null 2>&1 && break; done
    done
}
remove_cluster() { compose --profile mount down --volumes --remove-orphans --timeout 0 >/dev/null 2>&1; }
clean_up() {
    remove_cluster || true
    docker rmi "$SPRITEFS_IMAGE"{,-shell} "$SPRITEFS_RUST_IMAGE" >/dev/null 2>&1 || true
    docker image prune --force --filter "label=spritefs.stand-in=$SPRITEFS_RUST_IMAGE" >/dev/null
    rm -rf "$folder"
}

folder=$(mktemp -d)
trap clean_up EXIT
tar -C "$(dirname "${BASH_SOURCE[0]}")/../.." --exclude ./target --exclude ./.git --exclude './results/[!.]*' -cf - . | tar -C "$folder" -xf -
cd "$folder" || exit
"$spritefs" trace generate --clients 6 --duration 15m -o trace.csv
