"""Balanced transport with no entropy and uniform weights: ferrot against POT's cost matrix and network simplex."""

import math
from functools import partial
from pathlib import Path

import numpy as np

from . import ferrot
from .search import Point, Timing
from .solvers import timed
from .workloads import Array, Workload

# Two values are the same if they are this close, relatively.
SAME = 1e-9
# POT's costs, plan and arcs take about 40 bytes a pair.
MOST_DENSE_PAIRS = 2 * 10**8
BATCH_POINTS, BATCH_DIMENSION = 256, 30


def pot(x: Array, y: Array) -> float:
    import ot

    return float(ot.emd2(ot.unif(len(x)), ot.unif(len(y)), ot.dist(x, y), numItermax=10**10))


def measure(w: Workload) -> list[Timing]:
    """A time's error is the distance between ferrot's bounds, or that of POT's value from ferrot's."""
    ours, theirs = Timing("ferrot", "cpu, exact"), Timing("POT", "dist and emd2")
    repeats = 3 if len(w.x) * len(w.y) < MOST_DENSE_PAIRS else 1
    for _ in range(repeats if len(w.x) > 1_000 else 21):
        report = ferrot.run(
            "ferrot", "solve", w.folder / "x.npy", w.folder / "y.npy", "--eps", 0, "--backend", "cpu", "--json"
        )
        gap = ((report["value_upper"] or math.inf) - report["value_lower"]) / report["value"]
        ours.points.append(Point(0, report["seconds"], gap))
        if repeats == 1:
            theirs.failure = "not run: its arrays would not fit in memory"
        elif sum(point.seconds for point in theirs.points) < 10:
            pot(w.x[:2], w.y[:2])
            seconds, value = timed(partial(pot, w.x, w.y))
            theirs.points.append(Point(0, seconds, abs(value / report["value"] - 1)))
    return [ours, theirs]


def measure_batch(count: int, folder: Path) -> list[Timing]:
    """Noise against shifted noise, as in flow matching. The values are those of ferrot's potentials."""
    x, y = np.random.default_rng(1).normal(size=(2, count, BATCH_POINTS, BATCH_DIMENSION))
    y += 0.5
    folder.mkdir(parents=True, exist_ok=True)
    np.save(folder / "x.npy", x)
    np.save(folder / "y.npy", y)
    ours, theirs = Timing("ferrot", "cpu, exact"), Timing("POT", "loop over dist and emd2")
    for _ in range(3):
        report = ferrot.run("examples/peers-batch", folder, 0, SAME, "cpu")
        seconds, values = timed(lambda: np.array([pot(*pair) for pair in zip(x, y, strict=True)]))
        error = float(np.abs((np.mean(report["f"], 1) + np.mean(report["g"], 1)) / values - 1).max())
        ours.points.append(Point(0, report["seconds"], error))
        theirs.points.append(Point(0, seconds, 0.0))
    return [ours, theirs]
