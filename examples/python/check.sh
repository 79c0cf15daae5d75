#!/bin/bash
# Lints all the Python, has put.py write a file to a server on loopback, and reads that back with the Rust client.
# It uses what `cargo test --workspace` has built.
set -euo pipefail
cd "$(dirname "$0")/../.."
target=${CARGO_TARGET_DIR:-target}
scratch=$(mktemp -d)
trap 'kill ${server:-} 2>/dev/null && wait; rm -rf "$scratch"' EXIT

python3 -m venv "$target/python"
tools=$target/python/bin
"$tools/pip" install --quiet --disable-pip-version-check grpcio-tools mypy ruff types-grpcio types-protobuf
"$tools/python" -m grpc_tools.protoc -I proto --{python,pyi,grpc_python}_out="$scratch" spritefs/v1/files.proto
"$tools/ruff" check --no-cache --line-length 120 --select E,F,B,UP,ANN examples/python benches
"$tools/ruff" format --no-cache --line-length 120 --check examples/python benches
"$tools/mypy" --cache-dir "$scratch/mypy" --strict benches/*.py benches/{nfs,peers}/*.py
MYPYPATH=$scratch "$tools/mypy" --cache-dir "$scratch/mypy" --follow-imports silent examples/python

"$target/debug/spritefs" token "$scratch/token"
"$target/debug/spritefs" serve --data "$scratch/store" --listen 127.0.0.1:0 --token-file "$scratch/token" 2>"$scratch/log" &
server=$!
until address=$(grep -oP 'listening on \K.*' "$scratch/log"); do
    kill -0 $server
    sleep 0.1
done
head -c 3000000 /dev/urandom >"$scratch/original"
PYTHONPATH=$scratch "$tools/python" examples/python/put.py "$address" "$scratch/token" /from-python <"$scratch/original"
"$target/debug/examples/cat" "$address" "$scratch/token" /from-python | cmp - "$scratch/original"
echo "Rust read what Python wrote."
