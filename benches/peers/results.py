"""The benchmark's JSON lines, reduced to medians."""

import json
from collections import defaultdict
from collections.abc import Iterable
from statistics import median

# Each is shown at the better of its default and its tuned form.
RIVALS = {
    "sshfs": ("sshfs", "sshfs-cached"),
    "MooseFS": ("moosefs",),
    "GlusterFS": ("gluster", "gluster-tuned"),
    "CephFS": ("ceph",),
}
OURS = {"spritefs": ("spritefs",)}
LIMITS = {"bindfs": ("bindfs",), "local disk": ("local",)}
SYSTEMS = OURS | RIVALS | LIMITS
BYTES, SECONDS, THROUGHPUT = "bytes", "wall_s", "mb_per_s"


class Results:
    def __init__(self, lines: Iterable[str]) -> None:
        self.samples: dict[tuple[str, float, str, str], list[float]] = defaultdict(list)
        self.phases: dict[str, None] = {}
        self.round_trips: set[float] = set()
        for row in map(json.loads, filter(str.strip, lines)):
            if "error" in row:
                raise ValueError(f"{row['peer']} failed in {row['workload']}: {row['error']}; run that again")
            row[BYTES] = row["up_bytes"] + row["down_bytes"]
            self.phases[row["phase"]] = None
            self.round_trips.add(row["rtt_ms"])
            # A phase that reports throughput runs for a fixed time, in which the faster system moves more.
            for measure in (THROUGHPUT,) if THROUGHPUT in row else (BYTES, SECONDS):
                self.samples[row["phase"], row["rtt_ms"], measure, row["peer"]].append(row[measure])

    def row(self, phase: str, rtt_ms: float, measure: str) -> dict[str, float]:
        """The median of each system that was measured."""
        best, figures = max if measure == THROUGHPUT else min, {}
        for system, peers in (OURS | RIVALS if measure == BYTES else SYSTEMS).items():
            if runs := [found for peer in peers if (found := self.samples.get((phase, rtt_ms, measure, peer)))]:
                figures[system] = best(map(median, runs))
        return figures
