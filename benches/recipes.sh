#!/bin/bash
# recipes.sh SPRITEFS: runs the commands and the Python of docs/recipes.md, and puts their charts beside that page.
set -euo pipefail
PATH=$(dirname "$(realpath "$1")"):$PATH
docs=$(realpath "$(dirname "$0")/../docs")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

blocks() { sed -n "/^\`\`\`$1\$/,/^\`\`\`\$/{/^\`\`\`/!p}" "$docs/recipes.md"; }
blocks sh | bash -ex
python3 -m venv python
python/bin/pip install --quiet --disable-pip-version-check pandas
blocks python | python/bin/python
for chart in size/from-server-by-cache peak/over-time files/by-file nvram/to-server-by-nvram nfs/to-server; do
    cp "$chart.svg" "$docs/recipe-${chart%/*}.svg"
done
