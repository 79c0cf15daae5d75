# For the scripts beside this one: a server in a temporary folder, which becomes the working directory.
# Whatever happens, its mounts and processes end with the script. $1 is the spritefs binary.
set -euo pipefail
spritefs=$(realpath "$1")
work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
export XDG_CACHE_HOME=$work/cache
declare -A processes
address=127.0.0.1:0

clear_up() {
    cd /
    exec 2>/dev/null
    kill -9 "${processes[@]}" || true
    for name in "${!processes[@]}"; do
        umount -f -l "$work/$name" || fusermount3 -uz "$work/$name" || true
    done
    exec {watchdog}>&-
    wait
    rm -rf --one-file-system "$work"
}
trap clear_up EXIT

# It outlives this script, and acts when that ends or its time is up: so neither a deadlock nor a kill leaves a mount.
watch() {
    trap '' INT TERM HUP
    local started=() process name
    while read -rt "${SPRITEFS_PATIENCE:-3600}" process name; do started+=("$process $name"); done
    for entry in "${started[@]}"; do
        read -r process name <<<"$entry"
        [ "$(readlink "/proc/$process/exe")" != "$spritefs" ] || kill -9 "$process" || true
        umount -f -l "$work/$name" || fusermount3 -uz "$work/$name" || true
    done
}
exec {watchdog}> >(watch >/dev/null 2>&1)

# start NAME WORDS ARGUMENT...: returns once the process has logged the words.
start() {
    local name=$1 words=$2
    shift 2
    : >"$name.log"
    "$spritefs" "$@" 2>>"$name.log" {watchdog}>&- &
    processes[$name]=$!
    echo "$! $name" >&"$watchdog"
    until grep -q "$words" "$name.log"; do
        kill -0 "${processes[$name]}" || { cat "$name.log" && exit 1; }
        sleep 0.05
    done
}

serve() {
    start server 'listening on' serve --data store --listen "$address"
    address=$(sed -n 's/.*listening on //p' server.log)
}

# mount_as NAME FLAG...
mount_as() {
    mkdir -p "$1"
    start "$1" 'INFO mounted' mount --foreground "$address" "$@"
}

serve
