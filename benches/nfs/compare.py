"""Sets the counts of Linux's NFS client beside the model's, for each trace that check.sh has left in a folder.

Usage: compare.py SPRITEFS FOLDER
"""

import json
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

TOLERANCES = {"bytes read": 0.10, "bytes written": 0.10, "calls": 0.25}


def mount_counts(path: Path) -> Counter[str]:
    """Sums a copy of /proc/self/mountstats over its NFS mounts."""
    counts: Counter[str] = Counter()
    text = path.read_text()
    for line in re.findall(r"^\tbytes:\t(.*)", text, re.MULTILINE):
        counts.update({"bytes read": int(line.split()[4]), "bytes written": int(line.split()[5])})
    for procedure, calls in re.findall(r"^\s+([A-Z]+): (\d+) ", text, re.MULTILINE):
        counts.update({procedure.lower(): int(calls), "calls": int(calls)})
    return counts


def as_played(trace: Path) -> str:
    """The trace, with the times at which the real client made its calls."""
    times = dict(line.split() for line in trace.with_suffix(".times").read_text().splitlines())
    lines = enumerate(trace.read_text().splitlines(keepends=True), 1)
    return "".join(times[str(n)] + line[line.index(",") :] if str(n) in times else line for n, line in lines)


def model_counts(spritefs: str, trace: Path) -> Counter[str]:
    command = [spritefs, "replay", "-", "--consistency", "nfs", "--cache", "1GiB", "--json"]
    result = subprocess.run(command, input=as_played(trace), stdout=subprocess.PIPE, text=True, check=True)
    run = json.loads(result.stdout)["runs"][0]
    totals = {"bytes read": run["from_server"]["total"], "bytes written": run["to_server"]["total"]}
    return Counter({**totals, "calls": run["round_trips"], **run["nfs"]["calls"]})


def compare(spritefs: str, trace: Path) -> bool:
    real = mount_counts(trace.with_suffix(".after")) - mount_counts(trace.with_suffix(".before"))
    model = model_counts(spritefs, trace)
    print(f"\n{trace.stem:<16}{'Linux':>12}{'model':>12}")
    is_close = True
    for name in [*TOLERANCES, *sorted((real + model).keys() - TOLERANCES.keys())]:
        error = (model[name] - real[name]) / max(real[name], 1)
        is_off = abs(error) > TOLERANCES.get(name, float("inf"))
        print(f"{name:<16}{real[name]:>12,}{model[name]:>12,}{error:>+10.1%}{'  TOO FAR' if is_off else ''}")
        is_close &= not is_off
    return is_close and real["calls"] > 0


def main() -> None:
    _, spritefs, folder = sys.argv
    verdicts = [compare(spritefs, trace) for trace in sorted(Path(folder).glob("*.csv"))]
    sys.exit(0 if verdicts and all(verdicts) else 1)


if __name__ == "__main__":
    main()
