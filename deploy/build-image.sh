#!/bin/bash
# Builds the images spritefs:local and spritefs:local-shell without pulling any, from a binary built here or the one given.
# Usage: build-image.sh [BINARY]
set -euo pipefail
project=$(dirname "$0")/..
if [ $# = 0 ]; then
    cargo build --release --locked --manifest-path "$project/Cargo.toml"
    set -- "${CARGO_TARGET_DIR:-$project/target}/release/spritefs"
fi
context=$(mktemp -d)
trap 'rm -rf "$context"' EXIT
"$project/deploy/assemble-root.sh" "$1" "$context/image"
sed -n '/^FROM scratch/,$ { s/--from=build //; p }' "$project/deploy/Dockerfile" >"$context/Dockerfile"
docker build --quiet --tag "${SPRITEFS_IMAGE:-spritefs:local}" "$context"
docker build --quiet --target shell --tag "${SPRITEFS_IMAGE:-spritefs:local}-shell" "$context"
