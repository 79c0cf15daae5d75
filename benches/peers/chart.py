"""Results as an SVG: a panel for each measure, with a dot for each system on a logarithmic axis."""

from html import escape
from math import ceil, floor, log10

from results import BYTES, SECONDS, SYSTEMS, Results

COLOURS = dict(zip(SYSTEMS, ("#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#666666", "#bbbbbb"), strict=True))
LABELS, PANEL, GAP, ROW, TOP = 110, 240, 40, 26, 66


def text(x: float, y: float, words: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{escape(words)}</text>'


def dot(x: float, y: float, system: str) -> str:
    return f'<circle cx="{x:.1f}" cy="{y:.0f}" r="{6 if system == "spritefs" else 4}" fill="{COLOURS[system]}"/>'


def panel(left: int, title: str, rows: list[dict[str, float]], unit: float) -> list[str]:
    # A count of nothing has no logarithm, and is drawn at a thousandth of the unit with all else below that.
    powers = [{system: log10(max(value / unit, 1e-3)) for system, value in row.items()} for row in rows]
    every = [power for row in powers for power in row.values()]
    low, high, bottom = floor(min(every)), ceil(max(every) + 1e-9), TOP + ROW * len(rows)

    def x(power: float) -> float:
        return left + PANEL * (power - low) / (high - low)

    parts = [text(left + PANEL / 2, TOP - 12, title)]
    for power in range(low, high + 1):
        parts.append(f'<path d="M{x(power):.0f} {TOP}V{bottom}" stroke="#ddd"/>')
        parts.append(text(x(power), bottom + 16, f"{10.0**power:g}"))
    for index, row in enumerate(powers):
        y = TOP + ROW * (index + 0.5)
        parts.append(f'<path d="M{left} {y:.0f}h{PANEL}" stroke="#eee"/>')
        parts += [dot(x(power), y, system) for system, power in row.items()]
    return parts


def draw(results: Results) -> str:
    delays = sorted(results.round_trips)
    phases = [phase for phase in results.phases if results.row(phase, delays[0], BYTES)]
    measures = [("MB on the link", delays[0], BYTES, 1e6)]
    measures += [(f"Seconds, with {delay:g} ms added", delay, SECONDS, 1) for delay in delays]
    width, height = LABELS + (PANEL + GAP) * len(measures), TOP + ROW * len(phases) + 28
    parts = [f'<rect width="{width}" height="{height}" fill="white"/>']
    for index, system in enumerate(SYSTEMS):
        parts += [dot(LABELS + 90 * index, 18, system), text(LABELS + 90 * index + 10, 22, system, "start")]
    parts += [text(LABELS - 14, TOP + ROW * (index + 0.5) + 4, phase, "end") for index, phase in enumerate(phases)]
    for index, (title, delay, measure, unit) in enumerate(measures):
        rows = [results.row(phase, delay, measure) for phase in phases]
        parts += panel(LABELS + (PANEL + GAP) * index, title, rows, unit)
    head = f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" font-family="sans-serif"'
    return "\n".join([f'{head} font-size="12">', *parts, "</svg>\n"])
