"""Two network namespaces that can reach only each other."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from shell import sh, wait_for

SERVER, CLIENT = "10.213.0.1", "10.213.0.2"  # exist only inside the run's namespaces
RELAY = Path(__file__).resolve().with_name("relay.py")


class Lab:
    """A server namespace, a client namespace, the link between them and their processes."""

    def __init__(self, tmp: Path) -> None:
        self.tmp = tmp
        self.server, self.client = f"{tmp.name}-srv", f"{tmp.name}-cli"
        self.made: list[str] = []
        self.children: list[subprocess.Popen[bytes]] = []
        self.env = {"PATH": os.environ["PATH"], "HOME": str(tmp), "LC_ALL": "C"}

    def open(self, rtt_ms: float) -> None:
        for ns in (self.server, self.client):
            sh(f"ip netns add {ns}")
            self.made.append(ns)
            self.run(ns, "sysctl -qew net.ipv6.conf.default.disable_ipv6=1")
        if rtt_ms:
            self.spawn(self.server, f"{sys.executable} {RELAY} {rtt_ms / 2000}")
            wait_for(lambda: "cli:" in self.run(self.server, "ip link"), "the relay")
        else:
            sh(f"ip -n {self.server} link add name srv type veth peer name cli")
        sh(f"ip -n {self.server} link set dev cli netns {self.client}")
        for ns, dev, address in ((self.server, "srv", SERVER), (self.client, "cli", CLIENT)):
            # gso_max_segs 1: count the 1500-byte frames that a real Ethernet would carry.
            sh(
                f"ip -n {ns} addr add {address}/30 dev {dev}; ip -n {ns} link set dev lo up;"
                f"ip -n {ns} link set dev {dev} gso_max_segs 1 up"
            )
        self.keeper = self.spawn(self.client, "sleep infinity")
        wait_for(lambda: self.keeper in self.pids(), "the client namespace")

    def run(self, ns: str, command: str) -> str:
        return sh(f"nsenter --net=/run/netns/{ns} {command}", self.tmp, self.env)

    def spawn(self, ns: str, command: str) -> int:
        with open(self.tmp / "log", "ab") as log:
            self.children.append(
                subprocess.Popen(
                    f"exec nsenter --net=/run/netns/{ns} {command}",
                    shell=True,
                    cwd=self.tmp,
                    env=self.env,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                )
            )
        return self.children[-1].pid

    def serve(self, command: str, port: int) -> int:
        pid = self.spawn(self.server, command)
        wait_for(lambda: self.run(self.server, f"ss -Hltn sport = :{port}"), f"port {port}")
        return pid

    def counters(self) -> tuple[int, int, int]:
        """Bytes client->server, bytes server->client, packets both ways."""
        f = Path(f"/proc/{self.keeper}/net/dev").read_text().split("cli:")[1].split()
        return int(f[8]), int(f[0]), int(f[1]) + int(f[9])

    def pids(self) -> list[int]:
        return [int(pid) for ns in self.made for pid in sh(f"ip netns pids {ns}").split()]

    def kill(self) -> None:
        """End what runs in our namespaces; this also frees a caller stuck in a mount."""
        for pid in self.pids():
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)

    def close(self) -> None:
        self.kill()
        for child in self.children:
            child.kill()
            child.wait()
        for ns in self.made:
            sh(f"ip netns del {ns}")
