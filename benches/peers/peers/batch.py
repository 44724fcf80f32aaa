"""Times many small balanced problems: ferrot's batch solve against `ot.solve_batch` and a loop over `ot.solve`."""

import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from . import ferrot
from .search import Timing, Trial
from .solvers import timed
from .workloads import Array, lumpy_sphere, ring

POINTS = 64
EPS = 1e-2


def costs(x: Array, y: Array) -> Array:
    return np.asarray((x**2).sum(2)[:, :, None] + (y**2).sum(2)[:, None] - 2 * x @ y.transpose(0, 2, 1))


def worst_residual(plans: Array) -> float:
    """Returns the largest L1 marginal error of any plan in the batch, on either side, against uniform weights."""
    return float(np.max([np.abs(np.asarray(plans, float).sum(axis) - 1 / POINTS).sum(1) for axis in (1, 2)]))


def pot_batch(x: Array, y: Array, threshold: float, method: str, tensors: bool) -> Array:
    import ot
    import torch

    torch.set_flush_denormal(tensors)
    matrices = costs(x.astype(np.float32), y.astype(np.float32))
    result = ot.solve_batch(torch.from_numpy(matrices) if tensors else matrices, EPS, tol=threshold, method=method)
    return np.asarray(result.plan)


def pot_loop(x: Array, y: Array, threshold: float, method: str) -> Array:
    import ot

    return np.array([ot.solve(matrix, reg=EPS, tol=threshold, method=method).plan for matrix in costs(x, y)])


def measure_pot(name: str, solver: Callable[[float], Array], tolerance: float) -> Timing:
    """Times a POT `solver` at the loosest stopping threshold at which every problem's residual meets `tolerance`.

    POT's stopping test uses a different norm, so the threshold is found by halving.
    """
    timing = Timing("POT", name)
    try:
        for threshold in tolerance * 0.5 ** np.arange(12):
            seconds, plans = timed(partial(solver, threshold))
            timing.trials.append(Trial(0, seconds, worst_residual(plans)))
            if timing.trials[-1].residual <= tolerance:
                timing.trials.append(Trial(0, timed(partial(solver, threshold))[0], timing.trials[-1].residual))
                return timing
        timing.failure = f"stopped at residual {timing.trials[-1].residual:.1e}"
    except Exception as error:  # noqa: BLE001 (whatever a peer raises is its result)
        timing.failure = f"{type(error).__name__}: {error}"[:100]
    return timing


def measure(count: int, folder: Path, only: str, tolerance: float) -> list[Timing]:
    rng = np.random.default_rng(1)
    x, y = (np.array([shape(POINTS, rng) for _ in range(count)]) for shape in (lumpy_sphere, ring))
    folder.mkdir(parents=True, exist_ok=True)
    np.save(folder / "x.npy", x)
    np.save(folder / "y.npy", y)

    timings = []
    for backend in ("cpu", "gpu"):
        timings.append(Timing("ferrot", f"{backend}, auto"))
        try:
            for _ in range(3):
                report = ferrot.run("examples/peers-batch", folder, EPS, tolerance, backend)
                sums = np.array(report["f"])[:, :, None] + np.array(report["g"])[:, None]
                plans = np.exp((sums - costs(x, y)) / EPS) / POINTS**2
                timings[-1].trials.append(Trial(0, report["seconds"], worst_residual(plans)))
        except RuntimeError as error:
            timings[-1].failure = str(error)[:100]

    solvers: dict[str, Callable[[float], Array]] = {
        "solve_batch, sinkhorn, torch": partial(pot_batch, x, y, method="sinkhorn", tensors=True),
        "solve_batch, sinkhorn, numpy": partial(pot_batch, x, y, method="sinkhorn", tensors=False),
        "solve_batch, log_sinkhorn, torch": partial(pot_batch, x, y, method="log_sinkhorn", tensors=True),
        "loop over solve": partial(pot_loop, x, y, method="sinkhorn"),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        picked = (name for name in solvers if re.search(only, f"POT, {name}"))
        return timings + [measure_pot(name, solvers[name], tolerance) for name in picked]
