"""Running commands, and waiting for what they bring about."""

import subprocess
import time
from collections.abc import Callable
from pathlib import Path


def sh(script: str, cwd: Path | None = None, env: dict[str, str] | None = None) -> str:
    done = subprocess.run(
        ["sh", "-ec", script], cwd=cwd, env=env, text=True, stdin=subprocess.DEVNULL, capture_output=True
    )
    check(done.returncode == 0, f"{script.strip()[:60]}: {(done.stdout + done.stderr)[-400:]}")
    return done.stdout


def check(ok: bool, problem: str) -> None:
    if not ok:
        raise RuntimeError(problem)


def wait_for(ready: Callable[[], object], what: str, seconds: float = 30) -> None:
    deadline = time.monotonic() + seconds
    while not ready():
        check(time.monotonic() < deadline, f"timed out waiting for {what}")
        time.sleep(0.05)
