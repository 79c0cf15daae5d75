#!/bin/bash
# Opens reports in Chromium, with no network, and checks what it lays out.
# Usage: check.sh SPRITEFS [ARGUMENT...]. With arguments, it checks only the report of a replay with those.
set -euo pipefail
spritefs=$(realpath "$1")
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
cp "$(dirname "$0")/inspect.html" "$folder"

# inspect NAME: checks NAME.html, and the charts in the directory NAME.
inspect() {
    local pages verdict
    pages=$(cd "$folder" && shopt -s nullglob && printf '%s\n' "$1.html" "$1"/*.svg | paste -sd,)
    verdict=$(timeout 120 "${CHROMIUM:-chromium}" --headless --no-sandbox --disable-gpu --user-data-dir="$folder/profile" \
        --disable-background-networking --host-resolver-rules='MAP * ~NOTFOUND' --allow-file-access-from-files \
        --dump-dom "file://$folder/inspect.html#$pages" 2>/dev/null | sed -n 's|.*<output>\(.*\)</output>.*|\1|p')
    echo "$1: $verdict"
    [[ $verdict == sound* ]]
}
# replay NAME ARGUMENT...
replay() {
    "$spritefs" replay "${@:2}" --report "$folder/$1.html" --figures "$folder/$1" >/dev/null
    inspect "$1"
}
if [ $# -gt 1 ]; then
    replay given "${@:2}"
    exit
fi
cd "$folder"

cat > '<u>.csv' <<'END'
time,client,pid,op,path,offset,length,arg
0,<script>alert(1)</script>,<b>,exec,/<img src=x onerror=alert(1)>,,,
1,<script>alert(1)</script>,<b>,write,/f,0,900000,
9,<script>alert(1)</script>,<b>,touch,,0,2000000,w
20,<script>alert(1)</script>,<b>,read,/f,0,900000,
21,日本語のクライアント,1,write,/a/very/long/path/of/many/directories/that/no/label/has/room/for/WWWWWWWWWWWWWWWWWWWW.txt,0,500000,
END
replay hostile '<u>.csv' --memory 1MiB --policy delayed,unified --prefetch off,on
# Each setting that varies makes the labels longer.
replay labels '<u>.csv' --policy write-aside --memory 1000KiB,1100KiB --replacement omniscient,random \
    --vm-penalty 100ms,200ms --server-nvram 500KiB,600KiB
"$spritefs" trace generate --clients 3 --duration 10m -o day.csv
replay sweep day.csv --policy delayed,unified --consistency sprite,nfs --cache 64KiB..4MiB --nvram 32KiB --replacement random --seed 1..3
"$spritefs" study --clients 2 --duration 20m --report study.html >/dev/null
inspect study
