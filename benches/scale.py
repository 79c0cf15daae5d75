"""How time and memory grow with ten times the work, and how fast a replay is. Each figure is a median of three.

    python3 benches/scale.py [tenfold] [replay]

Takes `spritefs` from PATH, and needs FUSE. `replay` needs Debian's dbench.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median

Figures = dict[str, float]
DBENCH_TRACE = "/usr/share/dbench/client.txt"
FILES, HOURS, CONTENTS = 2000, 24, b"x" * 1000


def run(*command: str | Path) -> str:
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def medians(measure: Callable[[], Figures]) -> Figures:
    runs = [measure() for _ in range(3)]
    return {name: median(figures[name] for figures in runs) for name in runs[0]}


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


@contextmanager
def started(ready: str, *arguments: str | Path) -> Iterator[tuple[int, str]]:
    """A spritefs process, and the rest of the line in which it logged `ready`."""
    with subprocess.Popen(["spritefs", *arguments], stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process.pid, next(line.split(ready)[1].strip() for line in process.stderr or () if ready in line)
        finally:
            process.terminate()
            process.communicate()


def peak_mib(pid: int) -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


def use_files(count: int, in_each_directory: int) -> Figures:
    """Makes files on one mount; lists, reads and removes them on another."""
    figures: Figures = {}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        serve = started("listening on ", "serve", "--listen", "127.0.0.1:0", "--data", folder / "store")
        (server, address), mounts = stack.enter_context(serve), []
        os.environ["XDG_CACHE_HOME"] = str(folder)
        for mount in (folder / "a", folder / "b"):
            mount.mkdir()
            mounts.append(stack.enter_context(started("mounted ", "mount", "--foreground", address, mount))[0])
        with timed(figures, "seconds to make"):
            for number in range(count):
                directory = folder / "a" / str(number // in_each_directory)
                if number % in_each_directory == 0:
                    directory.mkdir()
                (directory / str(number)).write_bytes(CONTENTS)
            run("spritefs", "flush", folder / "a")
        with timed(figures, "seconds to read"):
            paths = [Path(top, name) for top, _, names in os.walk(folder / "b") for name in names]
            if sum(path.read_bytes() == CONTENTS for path in paths) != count:
                sys.exit("files are missing or wrong")
        with timed(figures, "seconds to remove"):
            for path in paths:
                path.unlink()
            run("spritefs", "flush", folder / "b")
        return figures | {"MiB of the server": peak_mib(server), "MiB of a mount": max(map(peak_mib, mounts))}


def compare(what: str, measure: Callable[[int], Figures]) -> None:
    small, large = medians(lambda: measure(1)), medians(lambda: measure(10))
    for name in small:
        print(f"{what}, {name}: {small[name]:.2f}, then {large[name]:.2f}; {large[name] / small[name]:.1f} times")


def tenfold() -> None:
    compare(f"{HOURS} hours of trace", lambda times: replay_hours(HOURS * times))
    compare(f"{FILES} files", lambda times: use_files(FILES * times, 100))
    compare(f"{FILES} entries in one directory", lambda times: use_files(FILES * times, FILES * times))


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
    parts = {"tenfold": tenfold, "replay": replay_speed}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    for part in sys.argv[1:] or parts:
        parts[part]()
