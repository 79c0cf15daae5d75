"""What a store in a bucket costs: requests for a GiB written and read, and for a small fsync at each level.

    python3 benches/bucket.py s3://BUCKET/PREFIX

Takes `spritefs` from PATH and the AWS_ variables, and needs FUSE. It leaves a store of 1 GiB under the prefix.
"""

import os
import random
import re
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.request import urlopen

from pair import Figures, peak_mib, run, started

MIB, FSYNCS, WRITERS = 1 << 20, 320, 16
COUNTS = r'spritefs_server_bucket_(?:requests|bytes)_total\{\w+="(\w+)"\} (\d+)'


class Served:
    """A server with an empty disk, and a mount of it."""

    def __init__(self, stack: ExitStack, url: str, *flags: str) -> None:
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.metrics = f"127.0.0.1:{free.getsockname()[1]}"
        serve = ["serve", "--listen", "127.0.0.1:0", "--data", f"{self.folder}/store", "--metrics", self.metrics]
        self.pid, address = stack.enter_context(started("listening on ", *serve, "--segments", url, *flags))
        os.environ["XDG_CACHE_HOME"], self.mount = str(self.folder), self.folder / "mount"
        self.mount.mkdir()
        stack.enter_context(started("mounted ", "mount", "--foreground", address, self.mount))

    def counts(self) -> Figures:
        with urlopen(f"http://{self.metrics}/metrics") as page:
            counts = {name: float(count) for name, count in re.findall(COUNTS, page.read().decode())}
        ticks = Path(f"/proc/{self.pid}/stat").read_text().split()[13:15]
        return counts | {"seconds": time.monotonic(), "CPU seconds": sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")}

    @contextmanager
    def measuring(self, what: str) -> Iterator[None]:
        before = self.counts()
        yield
        spent = ", ".join(f"{round(value - before[name], 2):,} {name}" for name, value in self.counts().items())
        print(f"{what}: {spent}; the server's peak so far {peak_mib(self.pid):.0f} MiB")

    def sync_often(self, writer: int, times: int) -> None:
        with open(self.mount / f"small-{writer}", "wb", buffering=0) as file:
            for _ in range(times):
                file.write(os.urandom(4096))
                os.fsync(file.fileno())


def main(url: str) -> None:
    block = random.Random(1).randbytes(16 * MIB)
    with ExitStack() as stack:
        served = Served(stack, url)
        with served.measuring("a GiB written"), open(served.mount / "large", "wb", buffering=0) as file:
            for _ in range(64):
                file.write(block)
            run("spritefs", "flush", served.mount)
            time.sleep(1)
    for level in ("nvram", "bucket"):
        with ExitStack() as stack:
            served = Served(stack, url, "--durable", level)
            runs = sum(run.stat().st_size for run in served.folder.glob("store/stage/checkpoints/*.run"))
            with served.measuring(f"it read, with {runs:,} bytes of table"), open(served.mount / "large", "rb") as back:
                if any(back.read(len(block)) != block for _ in range(64)):
                    sys.exit("it reads back wrong")
            for writers in (1, WRITERS):
                what = f"{FSYNCS} fsyncs of 4 KiB by {writers}, --durable {level}"
                with served.measuring(what), ThreadPoolExecutor(writers) as pool:
                    list(pool.map(served.sync_often, range(writers), [FSYNCS // writers] * writers))


if __name__ == "__main__":
    if len(sys.argv) != 2 or not sys.argv[1].startswith("s3://"):
        sys.exit(__doc__)
    main(sys.argv[1])
