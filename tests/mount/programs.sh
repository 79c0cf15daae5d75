#!/bin/bash
# programs.sh SPRITEFS: unmodified programs on one mount, then on two at once, each checking the other's work.
# Needs FUSE, git, rsync, cargo, sqlite3, dbench and fio.
project=$(realpath "$(dirname "$0")/../..")
. "$(dirname "$0")/stand.sh"
unset CARGO_TARGET_DIR
export GIT_AUTHOR_NAME=a GIT_AUTHOR_EMAIL=a@b GIT_COMMITTER_NAME=a GIT_COMMITTER_EMAIL=a@b

mkdir source
cp -a "$project"/{client,server,docs} source
ln -s client source/link
git -C source init -q
git -C source add .
git -C source commit -qm all

# A chain of crates, so that a build takes some seconds and needs no network.
build() {
    mkdir -p "$1/src"
    cd "$1"
    echo 'pub const N: u32 = 0;' >src/lib.rs
    printf '[package]\nname = "top"\nedition = "2024"\n[workspace]\n[dependencies]\nc12.path = "c12"\n' >Cargo.toml
    echo 'fn main() { println!("{}", c12::n()) }' >src/main.rs
    for n in $(seq 12); do
        mkdir -p "c$n/src"
        printf '[package]\nname = "c%s"\nedition = "2024"\n' "$n" >"c$n/Cargo.toml"
        echo 'pub fn n() -> u32 { 1 }' >"c$n/src/lib.rs"
        if [ "$n" -gt 1 ]; then
            printf '[dependencies]\nc%s.path = "../c%s"\n' $((n - 1)) $((n - 1)) >>"c$n/Cargo.toml"
            echo "pub fn n() -> u32 { c$((n - 1))::n() + 1 }" >"c$n/src/lib.rs"
        fi
    done
    cargo build -q --offline
}

fio_job() {
    fio --name=verified --filename=fio.data --size=16M --rw=randwrite --bsrange=512-64k --verify=crc32c \
        --verify_state_save=0 --randseed=1 "$@" >/dev/null
}

work_in() {
    mkdir "$1"
    cd "$1"
    git clone -q --no-local "$work/source" clone
    git -C clone gc -q --aggressive
    git -C clone fsck --strict
    tar -C "$work" -cf all.tar source
    tar -xf all.tar
    rsync -a "$work/source/" copy
    (build crates)
    seq 200 | sed 's/.*/insert into t values (&);/' | sqlite3 -bail -cmd 'create table t (n)' db
    mkdir dbench
    dbench -t 3 -D dbench 4 >dbench.out
    grep Throughput dbench.out
    fio_job
}

check() {
    cd "$1"
    git -C clone fsck --strict
    [ -z "$(git -C clone status --short)" ]
    tar -df all.tar
    [ -z "$(rsync -ani --checksum "$work/source/" copy)" ]
    [ "$(crates/target/debug/top)" = 12 ]
    [ "$(sqlite3 db 'select sum(n) from t; pragma integrity_check' | xargs)" = '20100 ok' ]
    if grep -E 'ERROR|^\[[0-9]+\]' dbench.out; then exit 1; fi
    fio_job --verify_only
}

mount_as a
mount_as b --nvram-file "$work/nv"
(work_in a/alone)
(check b/alone)
(work_in a/one) &
other=$!
(work_in b/two)
wait $other
(check b/one)
(check a/two)
echo 'the programs work on one mount, and on two at once'

(build a/interrupted) &
building=$!
until compgen -G 'b/interrupted/target/debug/deps/libc3-*' >/dev/null; do
    kill -0 $building
    sleep 0.05
done
kill -9 "${processes[server]}"
wait "${processes[server]}" 2>/dev/null || true
kill -0 $building
serve
wait $building
[ "$(b/interrupted/target/debug/top)" = 12 ]
echo 'a build outlives its server'
