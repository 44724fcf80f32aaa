"""Times exact (unregularised) balanced transport with uniform weights, against POT's two simplexes, SciPy and `lap`."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from . import ferrot
from .search import Timing, Trial
from .solvers import timed
from .workloads import Array, Workload

# The relative difference within which two optimal values count as equal.
VALUE_TOLERANCE = 1e-9
# The peers are skipped if N x M is at least this. POT's dense solver would need over 8 GB, and the others would take
# many minutes.
MAX_PEER_PAIRS = 2 * 10**8
# A peer is not repeated once its runs have taken this many seconds in total.
REPEAT_SECONDS = 10
BATCH_POINTS, BATCH_DIMENSION = 256, 30


def pot(x: Array, y: Array) -> float:
    import ot

    return float(ot.emd2(ot.unif(len(x)), ot.unif(len(y)), ot.dist(x, y), numItermax=10**10))


def pot_lazy(x: Array, y: Array) -> float:
    import ot

    return float(ot.lp.emd2_lazy(x, y, numItermax=10**10, return_matrix=False))


def scipy(x: Array, y: Array) -> float:
    import ot
    from scipy.optimize import linear_sum_assignment

    costs = ot.dist(x, y)
    return float(costs[linear_sum_assignment(costs)].mean())


def lapjv(x: Array, y: Array) -> float:
    import lap
    import ot

    return float(lap.lapjv(ot.dist(x, y))[0] / len(x))


def peers(is_assignment: bool) -> list[tuple[Timing, Callable[[Array, Array], float]]]:
    """Returns an empty `Timing` and a solver for each peer. The assignment solvers are included if `is_assignment`.

    Each solver takes the two clouds, so its time includes computing any cost matrix.
    """
    general = [(Timing("POT", "dist and emd2"), pot), (Timing("POT", "emd2_lazy"), pot_lazy)]
    assignments = [(Timing("SciPy", "dist and linear_sum_assignment"), scipy), (Timing("lap", "dist and lapjv"), lapjv)]
    return [*general, *assignments] if is_assignment else [*general]


def measure(w: Workload) -> list[Timing]:
    """Times ferrot and the peers on the workload's points.

    A trial's `residual` is relative to ferrot's value. For ferrot it is the gap between its upper and lower bounds, and
    for a peer it is the difference from ferrot's value.
    """
    ours, others = Timing("ferrot", "cpu, exact"), peers(len(w.x) == len(w.y))
    repeats = 3 if len(w.x) * len(w.y) < MAX_PEER_PAIRS else 1
    for _ in range(repeats if len(w.x) > 1_000 else 21):
        report = ferrot.run(
            "ferrot", "solve", w.folder / "x.npy", w.folder / "y.npy", "--eps", 0, "--backend", "cpu", "--json"
        )
        gap = ((report["value_upper"] or math.inf) - report["value_lower"]) / report["value"]
        ours.trials.append(Trial(0, report["seconds"], gap))
        for theirs, solve in others:
            if repeats == 1:
                theirs.failure = "not run at this size"
            elif sum(trial.seconds for trial in theirs.trials) < REPEAT_SECONDS:
                solve(w.x[:2], w.y[:2])
                seconds, value = timed(partial(solve, w.x, w.y))
                theirs.trials.append(Trial(0, seconds, abs(value / report["value"] - 1)))
    return [ours, *(theirs for theirs, _ in others)]


def measure_batch(count: int, folder: Path) -> list[Timing]:
    """Times `count` assignments between a Gaussian cloud and a shifted one, as in minibatch flow matching.

    ferrot solves them as one batch, and each peer in a loop. The peers' values are compared with ferrot's dual values,
    `mean(f) + mean(g)`.
    """
    x, y = np.random.default_rng(1).normal(size=(2, count, BATCH_POINTS, BATCH_DIMENSION))
    y += 0.5
    folder.mkdir(parents=True, exist_ok=True)
    np.save(folder / "x.npy", x)
    np.save(folder / "y.npy", y)
    ours, others = Timing("ferrot", "cpu, exact"), peers(True)

    def loop(solve: Callable[[Array, Array], float]) -> Array:
        return np.array(list(map(solve, x, y)))

    for _ in range(3):
        report = ferrot.run("examples/peers-batch", folder, 0, VALUE_TOLERANCE, "cpu")
        ours.trials.append(Trial(0, report["seconds"], 0.0))
        for theirs, solve in others:
            seconds, values = timed(partial(loop, solve))
            error = float(np.abs((np.mean(report["f"], 1) + np.mean(report["g"], 1)) / values - 1).max())
            theirs.trials.append(Trial(0, seconds, error))
    return [ours, *(theirs for theirs, _ in others)]
