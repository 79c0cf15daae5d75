"""How time and memory grow with ten times the work, and how fast a replay is. The growth compares means over the
same total work at each size, and a speed is a median of three.

    python3 benches/scale.py [tenfold] [mounts] [small-cache] [middling-cache] [replay]

Takes `spritefs` from PATH, and needs FUSE. `replay` needs Debian's dbench.
"""

import json
import os
import random
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import mean

from pair import Figures, Pair, medians, run

DBENCH_TRACE = "/usr/share/dbench/client.txt"
HOURS, CONTENTS = 24, b"x" * 1000
# The default holds all the files. Both sizes of run overflow the next, and only the larger overflows the last.
CACHES = {"mounts": (), "small-cache": ("--cache", "16MiB"), "middling-cache": ("--cache", "256MiB")}


@contextmanager
def timed(figures: Figures, name: str) -> Iterator[None]:
    began = time.monotonic()
    yield
    figures[name] = time.monotonic() - began


def replay(*arguments: str | Path) -> Figures:
    """Verification is always on, and a mismatch fails the command."""
    figures: Figures = {}
    with timed(figures, "seconds"), tempfile.TemporaryFile() as out:
        process = subprocess.Popen(["spritefs", "replay", "--json", *arguments], stdout=out, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"the replay of {arguments[0]} failed")
        out.seek(0)
        moved = sum(sum(one["app"].values()) for one in json.load(out)["runs"])
    cores = (usage.ru_utime + usage.ru_stime) / figures["seconds"]
    return figures | {"MiB": usage.ru_maxrss / 1024, "cores": cores, "MB/s": moved / 1e6 / figures["seconds"]}


def replay_hours(hours: int) -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        run("spritefs", "trace", "generate", "--duration", f"{hours}h", "--output", f"{folder}/trace.csv")
        figures = replay(f"{folder}/trace.csv", "--policy", "delayed")
        events = len(Path(folder, "trace.csv").read_bytes().splitlines())
    return {"events": events, "seconds": figures["seconds"], "MiB": figures["MiB"]}


def use_files(count: int, in_each_directory: int, flags: tuple[str, ...]) -> Figures:
    """Makes files on one mount; lists, reads and removes them on another."""
    figures: Figures = {}
    with Pair.start(*flags) as pair:
        with pair.cpu(figures, "CPU seconds to make"):
            for number in range(count):
                directory = pair.a / str(number // in_each_directory)
                if number % in_each_directory == 0:
                    directory.mkdir()
                (directory / str(number)).write_bytes(CONTENTS)
        with pair.cpu(figures, "CPU seconds to list"):
            run("ls", "-lR", pair.b)
        with pair.cpu(figures, "CPU seconds to read"):
            if int(run("sh", "-c", f"tar c -C {pair.b} . | wc -c")) < count * len(CONTENTS):
                sys.exit("files are missing")
        with pair.cpu(figures, "CPU seconds to remove"):
            run("find", pair.b, "-mindepth", "1", "-delete")
        return figures | {"CPU seconds in all": sum(figures.values())} | pair.peaks()


def use_long_file(megabytes: int, flags: tuple[str, ...]) -> Figures:
    figures: Figures = {}
    with Pair.start(*flags) as pair:
        with pair.cpu(figures, "CPU seconds to write"), open(pair.a / "long", "wb", buffering=0) as out:
            block = random.Random(1).randbytes(1_000_000)
            for _ in range(megabytes):
                out.write(block)
        with pair.cpu(figures, "CPU seconds to read"), open(pair.b / "long", "rb") as file:
            if sum(piece == block for piece in iter(lambda: file.read(len(block)), b"")) != megabytes:
                sys.exit("the file is wrong")
        with pair.cpu(figures, "CPU seconds to remove"):
            (pair.b / "long").unlink()
        return figures | {"CPU seconds in all": sum(figures.values())} | pair.peaks()


def compare(what: str, measure: Callable[[int], Figures]) -> None:
    """The machine's speed wanders by a third within a minute. So the small runs together do as much work as the large
    one, and lie around it."""
    runs = [(times, measure(times)) for times in [1] * 5 + [10] + [1] * 5]
    for name in runs[0][1]:
        small, large = (mean(figures[name] for times, figures in runs if times == size) for size in (1, 10))
        print(f"{what}, {name}: {small:.2f}, then {large:.2f}; {large / max(small, 0.001):.1f} times", flush=True)


def tenfold() -> None:
    compare(f"{HOURS} hours of trace", lambda times: replay_hours(HOURS * times))


def mounts(flags: tuple[str, ...]) -> None:
    cache = " ".join(flags) or "the default cache"
    compare(f"{cache}, a tree of 20,000 files", lambda times: use_files(20_000 * times, 100, flags))
    compare(f"{cache}, a directory of 10,000", lambda times: use_files(10_000 * times, 10_000 * times, flags))
    compare(f"{cache}, a file of 400 MB", lambda times: use_long_file(400 * times, flags))


def dbench_on_tmpfs() -> Figures:
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        return {"MB/s": float(re.findall(r"Throughput (\S+)", run("dbench", "-t", "3", "-D", folder, "1"))[0])}


def replay_speed() -> None:
    measures: dict[str, Callable[[], Figures]] = {
        "dbench on tmpfs": dbench_on_tmpfs,
        "its replay": lambda: replay(DBENCH_TRACE, "--policy", "delayed"),
        "its replay under leases": lambda: replay(DBENCH_TRACE, "--policy", "delayed", "--consistency", "lease"),
        "a sweep of the built-in workload": lambda: replay("--cache", "4MiB,8MiB"),
    }
    for what, measure in measures.items():
        print(f"{what}:", ", ".join(f"{value:.2f} {name}" for name, value in medians(measure).items()))


if __name__ == "__main__":
    parts: dict[str, Callable[[], None]] = {"tenfold": tenfold, "replay": replay_speed}
    parts |= {name: partial(mounts, flags) for name, flags in CACHES.items()}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    for part in sys.argv[1:] or parts:
        parts[part]()
