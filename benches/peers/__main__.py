"""Measure time, bytes and packets on the client-server link of network file systems.

    python3 benches/peers --peer spritefs --peer moosefs --workload devloop [--rtt-ms 10] [--repeat 3] [--json]

Each run gets a fresh server, fresh mounts and two network namespaces that can reach only
each other. Needs root, cargo (devloop unpacks the zlib sources in the libz-sys crate) and,
from Debian: iproute2 fuse3 gcc g++ make git dbench bindfs sshfs socat openssh-sftp-server
moosefs-master moosefs-chunkserver moosefs-client glusterfs-server rclone ceph-mon ceph-osd
ceph-mds ceph-fuse.
`spritefs` is taken from PATH.
"""

import argparse
import json
import signal
import sqlite3
import sys
import tempfile
import threading
from contextlib import ExitStack, suppress
from pathlib import Path

from lab import Lab
from meter import Bench, Row
from systems import PEERS
from workloads import WORKLOADS


def measure(peer_name: str, workload: str, args: argparse.Namespace) -> bool:
    def emit(row: Row) -> None:
        row = {"peer": peer_name, "workload": workload, "rtt_ms": args.rtt_ms, **row}
        print(json.dumps(row) if args.json else " ".join(f"{k}={row[k]}" for k in row), flush=True)

    with ExitStack() as stack:
        lab = Lab(Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="peers-"))))
        stack.callback(lab.close)
        peer = PEERS[peer_name](lab)
        stack.callback(peer.stop)
        watchdog = threading.Timer(args.timeout, lab.kill)
        watchdog.start()
        stack.callback(watchdog.cancel)
        try:
            lab.open(args.rtt_ms)
            peer.start()
            WORKLOADS[workload](Bench(peer, emit))
        except (OSError, RuntimeError, sqlite3.Error) as error:
            emit({"error": str(error), "timed_out": not lab.pids()})
            with suppress(OSError):
                print((lab.tmp / "log").read_text(errors="replace")[-1500:], file=sys.stderr)
            return False
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--peer", action="append", choices=PEERS, help="default: all")
    parser.add_argument("--workload", action="append", choices=WORKLOADS, help="default: all")
    parser.add_argument("--rtt-ms", type=float, default=0, help="round-trip time to add")
    parser.add_argument("--repeat", type=int, default=1)
    parser.add_argument("--timeout", type=float, default=900, help="seconds for each run")
    parser.add_argument("--json", action="store_true", help="one JSON object a line")
    args = parser.parse_args()
    for number in (signal.SIGTERM, signal.SIGHUP):  # unwind, so that clean-up runs
        signal.signal(number, lambda *_: sys.exit(1))
    passed = [
        measure(peer, workload, args)
        for _ in range(args.repeat)
        for peer in args.peer or PEERS
        for workload in args.workload or WORKLOADS
    ]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
