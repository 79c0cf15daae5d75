# For the mutations.sh scripts, which define `catch`: it runs the tests, and prints those that fail.
# No pipefail: cargo is meant to fail.
set -u
cd "$(dirname "$0")/../.."
status=0

# mutate SAFEGUARD FILE EDIT [ARGUMENT...]: edits the file with sed, runs `catch` with the arguments, and puts it back.
mutate() {
    local safeguard=$1 file=$2 edit=$3 original
    shift 3
    original=$(mktemp)
    cp "$file" "$original"
    trap "cp '$original' '$file'" EXIT
    sed -i "$edit" "$file"
    echo "without $safeguard:"
    if cmp -s "$file" "$original"; then
        echo "  the edit no longer applies to $file"
        status=1
    elif ! catch "$@" | cut -c1-150 | grep .; then
        echo "  NOT CAUGHT"
        status=1
    fi
    cp "$original" "$file"
    trap - EXIT
    rm "$original"
}
