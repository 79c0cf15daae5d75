#!/bin/bash
# Opens reports in Chromium, with no network, and checks what it lays out. Usage: check.sh SPRITEFS
set -euo pipefail
spritefs=$(realpath "$1")
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
cp "$(dirname "$0")/inspect.html" "$folder"
cd "$folder"

cat > '<u>.csv' <<'END'
time,client,pid,op,path,offset,length,arg
0,<script>alert(1)</script>,<b>,exec,/<img src=x onerror=alert(1)>,,,
1,<script>alert(1)</script>,<b>,write,/f,0,900000,
9,<script>alert(1)</script>,<b>,touch,,0,2000000,w
20,<script>alert(1)</script>,<b>,read,/f,0,900000,
END
"$spritefs" replay '<u>.csv' --memory 1MiB --policy delayed,unified --prefetch off,on --report replay.html >/dev/null
# Each setting that varies makes the bars' labels longer.
"$spritefs" replay '<u>.csv' --policy write-aside --memory 1000KiB,1100KiB --nvram 500KiB,600KiB --replacement omniscient,random \
    --vm-penalty 100ms,200ms --server-nvram 500KiB,600KiB --bandwidth 100Mbit,1000Mbit --report labels.html >/dev/null
"$spritefs" study --clients 2 --duration 20m --report study.html >/dev/null

for page in replay.html labels.html study.html; do
    verdict=$(timeout 120 "${CHROMIUM:-chromium}" --headless --no-sandbox --disable-gpu --user-data-dir=profile \
        --disable-background-networking --host-resolver-rules='MAP * ~NOTFOUND' --allow-file-access-from-files \
        --dump-dom "file://$folder/inspect.html#$page" 2>/dev/null | sed -n 's|.*<output>\(.*\)</output>.*|\1|p')
    echo "$page: $verdict"
    [[ $verdict == sound* ]]
done
