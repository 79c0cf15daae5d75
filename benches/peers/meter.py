"""Timing a phase of a workload, and counting what it puts on the link."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from shell import wait_for
from systems import Peer

QUIET_BYTES = 2000  # a second with less traffic than this holds only keep-alives
Row = dict[str, Any]


class Bench:
    """What a workload is handed: mount paths, a scratch directory and a meter."""

    def __init__(self, peer: Peer, emit: Callable[[Row], None]) -> None:
        self.peer, self.lab, self.tmp, self.emit = peer, peer.lab, peer.tmp, emit

    def mount(self, n: int) -> Path:
        path = self.peer.mount(n)
        self.settle(wrote=False)
        return path

    def settle(self, wrote: bool) -> None:
        def quiet() -> bool:
            before = sum(self.lab.counters()[:2])
            time.sleep(1)
            return sum(self.lab.counters()[:2]) - before < QUIET_BYTES

        if wrote:
            self.peer.drain()
        wait_for(quiet, "a quiet link", 300)

    @contextmanager
    def phase(self, name: str, wrote: bool = True) -> Iterator[Row]:
        """Time the body; count its traffic until write-back has finished too."""
        extra: Row = {}
        before, began = self.lab.counters(), time.monotonic()
        yield extra
        wall = time.monotonic() - began
        self.settle(wrote)
        up, down, packets = (b - a for a, b in zip(before, self.lab.counters(), strict=True))
        self.emit(
            {
                "phase": name,
                "wall_s": round(wall, 3),
                "up_bytes": up,
                "down_bytes": down,
                "packets": packets,
                "settle_s": round(time.monotonic() - began - wall, 1),
                **extra,
            }
        )
