"""Print the benchmark's --json output as a Markdown table of medians, and draw it."""

import argparse
import sys
from pathlib import Path

from chart import draw
from results import BYTES, RIVALS, SECONDS, SYSTEMS, THROUGHPUT, Results


def show(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def ratio(figures: dict[str, float], others: list[str], measure: str) -> str:
    """How many times better we are than the best of `others`."""
    ours, theirs = figures.get("spritefs"), [figures[other] for other in others if other in figures]
    if not ours or not theirs or not max(theirs):
        return ""
    return show(round(ours / max(theirs) if measure == THROUGHPUT else min(theirs) / ours, 2)) + "×"


def table(results: Results) -> str:
    delays = sorted(results.round_trips)
    measures = [("MB", delays[0], BYTES, 1e6)]
    for delay in delays:
        measures += [(f"s at {delay:g} ms", delay, SECONDS, 1), (f"MB/s at {delay:g} ms", delay, THROUGHPUT, 1)]
    heads = ["Phase", "Measure", *SYSTEMS, "vs best peer", "vs bindfs", "vs local disk"]
    rows = [heads, ["---"] * len(heads)]
    for title, delay, measure, unit in measures:
        for phase in results.phases:
            if figures := results.row(phase, delay, measure):
                cells = [show(figures[system] / unit) if system in figures else "" for system in SYSTEMS]
                ratios = [ratio(figures, others, measure) for others in ([*RIVALS], ["bindfs"], ["local disk"])]
                rows.append([phase, title, *cells, *ratios])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path, help="a file of JSON lines")
    parser.add_argument("--chart", type=Path, metavar="FILE.svg")
    args = parser.parse_args()
    try:
        results = Results(args.runs.read_text().splitlines())
        if not results.phases:
            raise ValueError("it is empty")
        print(table(results))
        if args.chart:
            args.chart.write_text(draw(results))
    except (OSError, ValueError, KeyError, TypeError) as error:
        sys.exit(f"cannot report on {args.runs}, which should be the output of `benches/peers --json`: {error}")


if __name__ == "__main__":
    main()
