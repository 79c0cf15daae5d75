#!/bin/bash
# record.sh SPRITEFS FOLDER: runs three workloads under strace, and leaves their traces in FOLDER.
set -euo pipefail
spritefs=$(realpath "$1") folder=$(realpath "$2") sources=$(realpath "$(dirname "$0")/../../server")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export HOME=$work GIT_CONFIG_NOSYSTEM=1

begin() { rm -rf "$work/tree" && mkdir "$work/tree" && cd "$work/tree"; }
# record CLIENT SCRIPT
record() { strace -f -ttt -y -o "$work/$1.strace" bash -ec "$2" >/dev/null; }
# finish NAME CLIENT...
finish() {
    local logs=("${@:2}")
    (cd "$work" && "$spritefs" trace convert "${logs[@]/%/.strace}" --root "$work/tree" -o "$folder/$1.csv")
}

# A developer searches a tree that is only on the server, commits it, edits it, and copies it.
begin
cp -r "$sources" project
record developer 'cd project; git="git -c user.name=a -c user.email=a@example.org"
    grep -r lease .; $git init -q; $git add .; $git commit -qm first; sleep 4
    sed -i s/lease/loan/ src/leases/*.rs; $git status; $git commit -qam second; sleep 4
    tar cf ../all.tar src; cp -r src ../copy; ls -lR ../copy; rm -r ../copy; gzip ../all.tar'
finish git developer

# A database that is only on the server takes small transactions, and is then scanned.
begin
sqlite3 data.db 'create table t(k integer primary key, v); insert into t select value, randomblob(300) from generate_series(1, 20000)'
seq 150 | awk '{ print "update t set v = randomblob(300) where k in (" $1 * 7919 % 20000 ", " $1 * 131 ");" }' >"$work/updates"
record database "sqlite3 data.db <$work/updates; sleep 4; sqlite3 data.db 'select sum(length(hex(v))) from t'; cp data.db backup.db"
finish sqlite database

# One machine logs, writes results and replaces a status file. Another polls for all three.
begin
mkdir results && touch log status
record writer 'for n in $(seq 60); do
        seq $((n * 20)) >>log; head -c $((n * 9000)) /dev/urandom >results/$n; echo $n >status.new; mv status.new status; sleep 0.6
    done' &
record reader 'for n in $(seq 20); do
        sleep 1.9; ls -l results; cat status; tail -n 50 log; cksum results/$(ls -t results | head -n 1)
    done; cat results/*'
wait $!
finish shared writer reader
