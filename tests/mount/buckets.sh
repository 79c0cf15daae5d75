#!/bin/bash
# Starts moto, an S3 server from PyPI, on loopback, and runs the tests that need one. Its arguments go to cargo.
set -euo pipefail
cd "$(dirname "$0")/../.."
tools=${CARGO_TARGET_DIR:-target}/moto
log=$(mktemp)
trap 'kill ${moto:-} 2>/dev/null; rm -f "$log"' EXIT

python3 -m venv "$tools"
"$tools/bin/pip" install --quiet --disable-pip-version-check --no-compile 'moto[s3]>=5.1.5,<6' flask flask-cors
"$tools/bin/moto_server" -H 127.0.0.1 -p 0 >"$log" 2>&1 &
moto=$!
until SPRITEFS_TEST_S3=$(grep -m1 -oP 'Running on http://\K127.0.0.1:\d+' "$log"); do
    kill -0 $moto || { cat "$log"; exit 1; }
    sleep 0.1
done
export SPRITEFS_TEST_S3
exec 3<>"/dev/tcp/${SPRITEFS_TEST_S3/://}"
printf 'PUT /spritefs HTTP/1.0\r\nHost: %s\r\nContent-Length: 0\r\n\r\n' "$SPRITEFS_TEST_S3" >&3
grep -q '200 OK' <&3

cargo "$@" test --workspace --test mount buckets -- --ignored
