"""What is run on each file system. Every workload checks its own results."""

import os
import random
import re
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from meter import Bench
from shell import check, sh

KIB, MIB, ROUNDS = 1 << 10, 1 << 20, 200


def put(path: Path, data: bytes) -> None:
    with open(path, "wb", buffering=0) as file:
        check(file.write(data) == len(data), f"short write to {path}")


def get(path: Path) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return file.readall()


def walk(root: Path) -> list[Path]:
    return sorted(Path(top, name) for top, _, names in os.walk(root) for name in names)


MAKEFILE = """\
OBJS := $(patsubst %.c,%.o,$(sort $(wildcard *.c)))
all: $(OBJS) test/minigzip.o; ar rcsD libz.a $(OBJS) && gcc -o minigzip test/minigzip.o libz.a
%.o: %.c; gcc -O0 -w -MMD -I. -DHAVE_UNISTD_H -c -o $@ $<
clean:; rm -f *.o *.d test/*.o test/*.d libz.a minigzip
-include $(OBJS:.o=.d)
"""


def devloop(b: Bench) -> None:
    (b.tmp / "Cargo.toml").write_text(
        '[package]\nname="x"\nversion="0.0.0"\nedition="2021"\n[lib]\npath="x.rs"\n[workspace]\n'
        '[dependencies]\nlibz-sys={version="=1.1.8",default-features=false}\n'
    )
    sh("cargo vendor -q vendor", b.tmp)  # downloads only; none of the crate's scripts run
    (b.tmp / "vendor/libz-sys/src/zlib/Makefile").write_text(MAKEFILE)
    sh("tar cf src.tar --sort=name --mtime=2020-01-01 -C vendor/libz-sys/src zlib", b.tmp)
    a, date = b.mount(0), "2020-01-01T00:00:00Z"
    env = b.lab.env | {
        "TMPDIR": f"{a}/tmp",
        "GIT_CONFIG_NOSYSTEM": "1",
        "GIT_AUTHOR_DATE": date,
        "GIT_COMMITTER_DATE": date,
    }
    with b.phase("devloop"):
        status = sh(
            f"""mkdir tmp; tar xf {b.tmp}/src.tar --no-same-owner; cd zlib
            git init -q -b main; git add -A
            git -c user.name=a -c user.email=a@example.invalid commit -qm first
            make -rs; echo 'int edited;' >> deflate.c; make -rs -W deflate.c
            git status --porcelain; make -rs clean""",
            a,
            env,
        )
        check(" M deflate.c" in status, "git status missed the edit")


def headers() -> dict[Path, bytes]:
    include = Path("/usr/include")
    tops = [include / "c++", include / "linux", *include.glob(f"{os.uname().machine}-linux-gnu")]
    return {p.relative_to(include): get(p) for t in tops for p in walk(t) if not p.is_symlink()}


def plant(root: Path, files: dict[Path, bytes]) -> None:
    for directory in sorted({d for name in files for d in name.parents}):
        (root / directory).mkdir()
    for name, data in files.items():
        put(root / name, data)


def smallfiles(b: Bench) -> None:
    files, a = headers(), b.mount(0) / "include"
    with b.phase("small-copy") as extra:
        plant(a, files)
        extra.update(files=len(files), payload_bytes=sum(map(len, files.values())))
    second = b.mount(1) / "include"
    for phase in ("small-cold", "small-warm"):
        with b.phase(phase, wrote=False):
            check({p.relative_to(second): get(p) for p in walk(second)} == files, "wrong data")
    with b.phase("small-stat", wrote=False):
        check(len([p.lstat() for p in walk(second)]) == len(files), "files are missing")


def handoff(b: Bench) -> None:
    """Built on one machine, used on another at once, and cleaned up by the first."""
    files, a, second = headers(), b.mount(0) / "include", b.mount(1) / "include"
    with b.phase("handoff"):
        plant(a, files)
        check({p.relative_to(second): get(p) for p in walk(second)} == files, "wrong data")
    with b.phase("handoff-remove"):
        sh(f"rm -r {a}")


def queue(b: Bench) -> None:
    """Two machines deliver 250 messages each into one spool, as in Maildir, and then both claim them."""
    roots = [b.mount(0), b.mount(1)]
    for name in ("tmp", "new", "cur"):
        (roots[0] / name).mkdir()
    b.settle(wrote=True)

    def deliver(n: int) -> None:
        for i in range(250):
            put(roots[n] / f"tmp/{n}-{i}", b"%06d" % i * 300)
            os.rename(roots[n] / f"tmp/{n}-{i}", roots[n] / f"new/{n}-{i}")

    def claim(n: int) -> int:
        won = 0
        for name in sorted(os.listdir(roots[n] / "new"), reverse=n == 1):
            with suppress(FileNotFoundError):
                os.rename(roots[n] / "new" / name, roots[n] / f"cur/{name}.{n}")
                won += len(get(roots[n] / f"cur/{name}.{n}")) == 1800
        return won

    with b.phase("queue") as extra, ThreadPoolExecutor(2) as both:
        list(both.map(deliver, (0, 1)))
        extra["claimed_of_500"] = sum(both.map(claim, (0, 1)))  # a peer with stale listings misses some


def resave(b: Bench) -> None:
    """A line is added to a 20 MB table, which is saved whole by rename; then a large file is copied."""
    a, second, rng = b.mount(0), b.mount(1), random.Random(3)
    lines = [b"%d,%s,%.6f\n" % (i, rng.randbytes(16).hex().encode(), rng.random()) for i in range(410_000)]
    put(a / "table", b"".join(lines))
    put(a / "big", big := rng.randbytes(64 * MIB))
    b.settle(wrote=True)
    check(get(second / "table") == b"".join(lines), "wrong data")
    b.settle(wrote=False)
    lines.insert(1000, b"a new line\n")
    with b.phase("resave-write"):
        get(a / "table")
        put(a / "table.new", b"".join(lines))
        os.rename(a / "table.new", a / "table")
    with b.phase("resave-read", wrote=False):
        check(get(second / "table") == b"".join(lines), "wrong data")
    with b.phase("copy"):
        sh("cp big copy", second)
    check(get(a / "copy") == big, "wrong data")


def shortlived(b: Bench) -> None:
    a, rng = b.mount(0), random.Random(1)
    files = {a / f"t{i}": rng.randbytes(256 * KIB) for i in range(200)}
    with b.phase("shortlived"):
        for path, data in files.items():
            put(path, data)
        check(all(get(path) == data for path, data in files.items()), "wrong data")
        for path in files:
            path.unlink()


def stream(b: Bench) -> None:
    a, rng = b.mount(0), random.Random(2)
    blocks = [rng.randbytes(MIB) for _ in range(256)]
    with b.phase("stream-write") as extra, open(a / "big", "wb", buffering=0) as out:
        before = b.lab.counters()[0]
        check(all(out.write(block) == MIB for block in blocks), "short write")
        os.fsync(out.fileno())
        extra["up_bytes_at_fsync"] = b.lab.counters()[0] - before
    second = b.mount(1)
    with b.phase("stream-read", wrote=False), open(second / "big", "rb") as file:
        check(all(file.read(MIB) == block for block in blocks), "wrong data")


def dbench(b: Bench) -> None:
    a = b.mount(0)
    with b.phase("dbench") as extra:  # the traffic covers 12 s: 2 of warm-up, 10 measured
        output = sh(f"dbench -t 10 -D {a} 1")
        extra["mb_per_s"] = float(re.findall(r"Throughput (\S+) MB/sec", output)[0])


def sqlite(b: Bench) -> None:
    a = b.mount(0)
    with b.phase("sqlite"), closing(sqlite3.connect(a / "db", isolation_level=None)) as db:
        db.execute("create table t(id integer primary key, v text)")
        for i in range(500):  # one transaction each: rollback journal, synchronous=FULL
            db.execute("insert into t values(?, ?)", (i, f"{i:0100}"))
        check(db.execute("select count(*) from t").fetchone() == (500,), "rows are missing")


def coherence(b: Bench) -> None:
    def value(i: int) -> bytes:
        return b"%08d" % i * 512

    def reopen(i: int) -> bool:
        put(a / "reopen", value(i))
        return get(second / "reopen") == value(i)

    def held(i: int) -> bool:
        os.pwrite(writer.fileno(), value(i), 0)
        return os.pread(reader.fileno(), 4096, 0) == value(i)

    def synced(i: int) -> bool:
        os.pwrite(writer.fileno(), value(-i), 0)
        os.fsync(writer.fileno())
        return os.pread(reader.fileno(), 4096, 0) == value(-i)

    def create(i: int) -> bool:
        check(not (second / f"new{i}").exists(), "a file exists before its creation")
        put(a / f"new{i}", b"")
        return (second / f"new{i}").exists()

    a = b.mount(0)
    put(a / "reopen", value(0))
    put(a / "held", value(0))
    b.settle(wrote=True)
    second = b.mount(1)
    for fresh in (reopen, held, synced, create):
        with b.phase(f"coh-{fresh.__name__}") as extra, ExitStack() as files:
            if fresh in (held, synced):
                writer = files.enter_context(open(a / "held", "r+b", buffering=0))
                reader = files.enter_context(open(second / "held", "rb", buffering=0))
            extra["stale"] = sum(not fresh(i) for i in range(1, ROUNDS + 1))


def idle(b: Bench) -> None:
    b.mount(0)
    with b.phase("idle", wrote=False):
        time.sleep(10)


WORKLOADS = {
    w.__name__: w
    for w in (devloop, smallfiles, handoff, queue, resave, shortlived, stream, dbench, sqlite, coherence, idle)
}
