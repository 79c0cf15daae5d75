"""The bytes that deltas save on real files, and the CPU time that they cost on unrelated ones.

    python3 benches/deltas.py

Takes `spritefs` from PATH. It needs FUSE, gcc, make, git, vim, and cargo, which fetches two releases of zlib.
"""

import random
import tempfile
from pathlib import Path
from statistics import median

from pair import Figures, Pair, run, wire_bytes

GIT = "git --git-dir {0}/git --work-tree ."
BUILD = "for c in *.c; do [ $c -ot ${{c%c}}o ] || gcc -g -O2 -w -DHAVE_UNISTD_H -c $c; done; ar rcsD libz.a *.o"
LINK = BUILD + "; gcc -o minigzip -I. -w test/minigzip.c libz.a"
# For each case, a script that sets it up and one that makes the change. `{0}` is the folder with the sources.
CASES = {
    "a C project, rebuilt after a one-line change": (
        "cp -r {0}/old/. .; " + LINK,
        "sed -i 's/^#define TOO_FAR.*/#define TOO_FAR 4000/; 60i int edited;' deflate.c; " + LINK,
    ),
    "a checkout of the next release": (GIT + " checkout -qf old", GIT + " checkout -q new"),
    "a document, saved by vim": (
        "cat {0}/old/ChangeLog {0}/old/doc/rfc*.txt > notes.txt",
        "vim -es -u NONE -c '900s/^/A new thought. /' -c wq notes.txt",
    ),
}


def fetch_sources(folder: Path) -> None:
    run("git", "init", "-q", "--bare", folder / "git")
    for name, version in (("old", "1.1.8"), ("new", "1.1.9")):  # zlib 1.2.11 and 1.2.13
        (folder / "Cargo.toml").write_text(
            '[package]\nname="x"\nversion="0.0.0"\nedition="2021"\n[lib]\npath="x.rs"\n[workspace]\n'
            f'[dependencies]\nlibz-sys={{version="={version}",default-features=false}}\n'
        )
        run("cargo", "vendor", "-q", "vendor", cwd=folder)  # downloads only; none of the crate's scripts run
        tree = (folder / "vendor/libz-sys/src/zlib").rename(folder / name)
        git = GIT.format(folder) + " -c user.name=a -c user.email=a@example.invalid"
        run("sh", "-ec", f"{git} add -A; {git} commit -qm {name}; {git} tag {name}", cwd=tree)


def read_all(mount: Path) -> str:
    return run("sh", "-c", "tar c --sort=name . | cksum", cwd=mount)


def change(sources: Path, scripts: tuple[str, str], deltas: str) -> str:
    with Pair.start("--deltas", deltas) as pair:
        costs = []
        for script in scripts:
            before = wire_bytes(pair.a)
            run("sh", "-ec", script.format(sources), cwd=pair.a)
            pair.flush()
            written, before = wire_bytes(pair.a) - before, wire_bytes(pair.b)
            if read_all(pair.b) != read_all(pair.a):
                raise SystemExit("the mounts differ")
            costs.append(f"{written:,} bytes for the writer and {wire_bytes(pair.b) - before:,} for a reader")
        return costs[1]


def rewrite_unrelated(deltas: str) -> Figures:
    figures: Figures = {}
    generator = random.Random(1)
    with Pair.start("--deltas", deltas) as pair:
        for name, count, size in (("small", 2000, 10_000), ("medium", 200, 300_000), ("large", 8, 20_000_000)):
            (pair.a / name).mkdir()
            for _ in range(3):  # the last one counts
                with pair.cpu(figures, f"{count} files of {size:,} bytes"):
                    for number in range(count):
                        (pair.a / name / str(number)).write_bytes(generator.randbytes(size))
                    pair.flush()
                    read_all(pair.b / name)
    return figures


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        fetch_sources(Path(temporary))
        for case, scripts in CASES.items():
            for setting in ("off", "on"):
                print(f"{case}, deltas {setting}: {change(Path(temporary), scripts, setting)}", flush=True)
    # By turns, since the machine's speed drifts.
    rounds = [(rewrite_unrelated("off"), rewrite_unrelated("on")) for _ in range(7)]
    for files in rounds[0][0]:
        without, using = (median(pair[side][files] for pair in rounds) for side in (0, 1))
        print(f"unrelated contents, {files}: {without:.3f} CPU seconds without deltas, and {using:.3f} with")
