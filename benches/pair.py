"""A server and two mounts on loopback, with their CPU time, memory and traffic."""

import json
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median

Figures = dict[str, float]


def run(*command: str | Path, cwd: Path | None = None) -> str:
    return subprocess.run(command, check=True, capture_output=True, text=True, cwd=cwd).stdout


def medians(measure: Callable[[], Figures], times: int = 3) -> Figures:
    runs = [measure() for _ in range(times)]
    return {name: median(figures[name] for figures in runs) for name in runs[0]}


@contextmanager
def started(ready: str, *arguments: str | Path) -> Iterator[tuple[int, str]]:
    """A spritefs process, and the rest of the line in which it logged `ready`."""
    with subprocess.Popen(["spritefs", *arguments], stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process.pid, next(line.split(ready)[1].strip() for line in process.stderr or () if ready in line)
        finally:
            process.terminate()
            process.communicate()


def cpu_seconds(pid: int) -> float:
    return time.clock_gettime((~pid << 3) | 2)  # how Linux numbers a process's clock, as in clock_getcpuclockid


def peak_mib(pid: int) -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


def wire_bytes(mount: Path) -> int:
    status = json.loads(os.getxattr(mount, "system.spritefs.status"))
    return int(status["wire_to_server"] + status["wire_from_server"])


class Pair:
    def __init__(self, folder: Path, pids: list[int]) -> None:
        self.a, self.b, self.pids = folder / "a", folder / "b", pids

    @classmethod
    @contextmanager
    def start(cls, *flags: str) -> Iterator["Pair"]:
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            serve = started("listening on ", "serve", "--listen", "127.0.0.1:0", "--data", folder / "store")
            server, address = stack.enter_context(serve)
            os.environ["XDG_CACHE_HOME"], pids = str(folder), [server]
            for mount in (folder / "a", folder / "b"):
                mount.mkdir()
                pids.append(
                    stack.enter_context(started("mounted ", "mount", "--foreground", address, mount, *flags))[0]
                )
            yield cls(folder, pids)

    def flush(self) -> None:
        for mount in (self.a, self.b):
            run("spritefs", "flush", mount)

    @contextmanager
    def cpu(self, figures: Figures, name: str) -> Iterator[None]:
        """What the server and both mounts take for the body, with its write-back."""
        before = sum(map(cpu_seconds, self.pids))
        yield
        self.flush()
        figures[name] = sum(map(cpu_seconds, self.pids)) - before

    def peaks(self) -> Figures:
        return {"MiB of the server": peak_mib(self.pids[0]), "MiB of a mount": max(map(peak_mib, self.pids[1:]))}
