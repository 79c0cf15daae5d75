"""A link with a delay: `relay.py SECONDS`, in the namespace that is to get both ends."""

import fcntl
import os
import select
import struct
import sys
import time
from collections import deque
from contextlib import suppress


def relay(delay: float) -> None:
    """Join two new tap devices, holding each frame for `delay` seconds (netem's stand-in)."""
    taps = [os.open("/dev/net/tun", os.O_RDWR) for _ in range(2)]
    for fd, name in zip(taps, (b"srv", b"cli"), strict=True):  # TUNSETIFF, IFF_TAP | IFF_NO_PI
        fcntl.ioctl(fd, 0x400454CA, struct.pack("16sH22x", name, 0x1002))
    held: deque[tuple[float, int, bytes]] = deque()
    while True:
        timeout = max(0, held[0][0] - time.monotonic()) if held else None
        for fd in select.select(taps, [], [], timeout)[0]:
            held.append((time.monotonic() + delay, sum(taps) - fd, os.read(fd, 2048)))
        while held and held[0][0] <= time.monotonic():
            with suppress(OSError):  # the far end is not up yet
                os.write(*held.popleft()[1:])


if __name__ == "__main__":
    relay(float(sys.argv[1]))
