#!/bin/bash
# For a machine that cannot pull images: makes a stand-in for the Rust image that deploy/Dockerfile starts from, so
# that `docker compose run --rm replay` builds as usual. It holds this machine's Rust toolchain and C compiler, and the
# crates of Cargo.lock. It needs rustup, and Debian or one of its relatives.
# Usage: [SPRITEFS_RUST_IMAGE=NAME] stand-in-rust-image.sh
set -euo pipefail
cd "$(dirname "$0")/.."
image=${SPRITEFS_RUST_IMAGE:-$(sed -n 's/^ARG SPRITEFS_RUST_IMAGE=//p' deploy/Dockerfile)}
if label=$(docker image inspect -f '{{index .Config.Labels "spritefs.stand-in"}}' "$image" 2>/dev/null) && [ -z "$label" ]; then
    echo "The real $image is here already, so no stand-in is needed."
    exit 0
fi
if ! command -v dpkg-query >/dev/null; then
    echo "A stand-in is made from Debian's packages. On this system, use deploy/build-image.sh." >&2
    exit 1
fi

declare -A packages
add_with_dependencies() {
    local package
    for package in "$@"; do
        if [ -z "${packages[$package]:-}" ] && dpkg-query -L "$package" >/dev/null 2>&1; then
            packages[$package]=1
            # shellcheck disable=SC2046 # The names are meant to be split.
            add_with_dependencies $(dpkg-query -W -f '${Pre-Depends},${Depends},' "$package" | sed 's/([^)]*)//g; s/:any//g; s/[,|]/ /g')
        fi
    done
}
add_with_dependencies bash coreutils dash gcc grep libc-bin libc6-dev

root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
chmod 755 "$root"
# Where /bin and /lib are links into /usr, packages still name them.
for top in /bin /sbin /lib*; do
    if [ -L "$top" ] && [ -d "$top" ]; then mkdir -p "$root$(realpath "$top")" && cp -P "$top" "$root"; fi
done
{ dpkg-query -L "${!packages[@]}" && echo /etc/ssl/certs/ca-certificates.crt; } | grep '^/' | grep -v '^/usr/share/' |
    while read -r file; do
        if [ -f "$file" ]; then echo "${file#/}"; fi
    done | tar -C / -cf - --no-recursion -T - | tar -C "$root" -xf - --keep-directory-symlink
ln -s gcc "$root/usr/bin/cc"
mkdir -p "$root/usr/local/cargo" && mkdir -m 1777 "$root/tmp"
cp -a "$(rustc --print sysroot)"/{bin,lib} "$root/usr/local"
cargo vendor --quiet --locked "$root/usr/local/cargo/vendor" >/dev/null
cat >"$root/usr/local/cargo/config.toml" <<END
source.crates-io.replace-with = "vendored"
source.vendored.directory = "/usr/local/cargo/vendor"
END

settings=(--change "LABEL spritefs.stand-in=$image" --change 'ENV PATH=/usr/local/bin:/usr/bin:/bin CARGO_HOME=/usr/local/cargo')
# A test can ask for a quicker build this way.
for name in "${!CARGO_PROFILE_RELEASE_@}"; do settings+=(--change "ENV $name=${!name}"); done
tar -C "$root" --owner 0 --group 0 -cf - . | docker import "${settings[@]}" - "$image" >/dev/null
echo "$image is now a stand-in. \`docker rmi $image\` removes it."
