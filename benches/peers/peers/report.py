"""Formats the timings as a Markdown table, and plots residual against time."""

import math
from pathlib import Path

from .search import Timing

COLOURS = {
    "ferrot": "#c0392b",
    "POT": "#2471a3",
    "OTT-JAX": "#1e8449",
    "GeomLoss": "#b9770e",
    "PyKeOps": "#6c3483",
    "MultiScaleOT": "#117a8b",
    "RegOT": "#5d6d7e",
}


def cell(text: str) -> str:
    """Returns `text` on one line, with Markdown's special characters escaped, for a table cell."""
    return "".join(f"\\{c}" if c in "\\|*`<>[]" else c for c in " ".join(text.split()))


def table(name: str, timings: list[Timing], tolerance: float) -> str:
    peers = min((t.seconds(tolerance) for t in timings if t.library != "ferrot"), default=math.inf)
    lines = [
        f"### {cell(name)}\n",
        "| library | configuration | seconds | against the fastest peer |",
        "|---|---|---|---|",
    ]
    for timing in timings:
        seconds = timing.seconds(tolerance)
        outcome = (
            f"{seconds:.3g}" + (timing.note and f" ({timing.note})") if seconds < math.inf else cell(timing.failure)
        )
        ratio = f"{peers / seconds:.3g}x" if max(peers, seconds) < math.inf else ""
        lines.append(f"| {timing.library} | {timing.configuration} | {outcome} | {ratio} |")
    return "\n".join(lines) + "\n"


def best_of_each(timings: list[Timing], tolerance: float) -> list[Timing]:
    """Returns the timings to plot: all of ferrot's, and each peer's fastest to reach `tolerance`.

    If none of a peer's configurations reaches it, the one with the smallest residual is used.
    """

    def rank(timing: Timing) -> tuple[float, float]:
        return timing.seconds(tolerance), min(
            (trial.residual for trial in timing.trials if trial.residual < 2), default=math.inf
        )

    peers = [[t for t in timings if t.library == library] for library in COLOURS if library != "ferrot"]
    return [t for t in timings if t.library == "ferrot"] + [min(own, key=rank) for own in peers if own]


def plot(results: dict[str, list[Timing]], tolerance: float, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.5 * len(results), 4.6), layout="constrained")
    for index, (name, timings) in enumerate(results.items()):
        axes = figure.add_subplot(1, len(results), index + 1)
        for timing in best_of_each(timings, tolerance):
            # Of repeated runs with the same iteration count, plot the fastest.
            fastest = {
                trial.iterations: trial
                for trial in sorted(timing.trials, key=lambda trial: -trial.seconds)
                if trial.residual < 2
            }
            trials = [fastest[iterations] for iterations in sorted(fastest)]
            label = f"ferrot {timing.configuration}" if timing.library == "ferrot" else timing.library
            style = "--" if "gpu" in timing.configuration else ":" if "plain" in timing.configuration else "-"
            axes.loglog(
                [trial.seconds for trial in trials],
                [trial.residual for trial in trials],
                f"o{style}",
                markersize=3,
                color=COLOURS[timing.library],
                label=label if trials else f"{label} (failed)",
            )
        axes.axhline(tolerance, color="grey", linewidth=0.8)
        axes.set_title(name, parse_math=False)
        axes.set(xlabel="seconds", ylabel="residual")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3, fontsize=8, frameon=False)
    figure.savefig(path, dpi=110)
