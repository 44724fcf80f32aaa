"""Times ferrot and POT on the debiased Sinkhorn barycenter of four images, to the same reference picture."""

import re
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from . import ferrot
from .search import Timing, Trial, next_budget
from .solvers import timed
from .workloads import Array

EPS = 1e-3
# A picture matches the reference if less than this fraction of its mass is placed differently, after blurring both to
# the kernel's resolution. Finer detail amounts to a deconvolution, and converges in no solver.
DISTANCE_TOLERANCE = 0.005


def images(side: int) -> Array:
    """Returns four `side` x `side` images, each of mass 1: a disc, a ring, a cross and a triangle."""
    x, y = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    radius = np.hypot(x, y)
    shapes = [
        np.hypot(x + 0.2, y + 0.2) < 0.5,
        (radius > 0.5) & (radius < 0.8),
        (np.minimum(abs(x), abs(y)) < 0.15) & (np.maximum(abs(x), abs(y)) < 0.8),
        (y < 0.6) & (abs(x) < 0.55 * (y + 0.75)),
    ]
    return np.array([shape / shape.sum() for shape in shapes])


def pot(inputs: Array, iterations: int, method: str, dtype: str, tensors: bool) -> Array:
    import ot
    import torch

    torch.set_flush_denormal(tensors)
    stack = (torch.from_numpy if tensors else np.asarray)(inputs.astype(dtype))
    # Lower POT's floor on the kernel sums (`stabThr`), because its default changes the picture at this epsilon.
    floor = 1e-300 if dtype == "float64" else 1e-37
    options = {"method": method, "numItermax": iterations, "stopThr": 0.0, "stabThr": floor, "warn": False}
    return np.asarray(ot.bregman.convolutional_barycenter2d_debiased(stack, EPS, **options), float)


def run_ferrot(folder: Path, *options: object) -> tuple[dict[str, float], Array]:
    """Runs `ferrot barycenter` on the four images in `folder`, and returns its JSON report and the picture."""
    files = [folder / f"{k}.npy" for k in range(4)]
    report = ferrot.run("ferrot", "barycenter", *files, "--grid", "--eps", EPS, "--json", "--out", folder, *options)
    return report, np.load(folder / "weights.npy")


def measure(side: int, folder: Path, only: str, limit: float) -> list[Timing]:
    """Times ferrot, and each POT configuration that matches `only`, on images of `side` x `side` pixels.

    A trial's `residual` is the total variation distance, after blurring, from ferrot's tightly converged f64 picture.
    """
    inputs = images(side)
    folder.mkdir(parents=True, exist_ok=True)
    for k, image in enumerate(inputs):
        np.save(folder / f"{k}.npy", image)
    reference = run_ferrot(folder, "--backend", "cpu", "--precision", "f64", "--tol", 1e-4)[1]

    def distance(picture: Array) -> float:
        return float(np.abs(gaussian_filter(picture - reference, (side - 1) * (EPS / 2) ** 0.5)).sum() / 2)

    timings = []
    for name, tolerances in (("default tolerance", [1e-3]), ("loosest tolerance", [3e-2, 1e-2, 3e-3])):
        timings.append(Timing("ferrot", f"cpu, {name}", failure="did not match the reference picture"))
        for tolerance in 3 * tolerances:
            report, picture = run_ferrot(folder, "--backend", "cpu", "--tol", tolerance)
            timings[-1].trials.append(Trial(int(report["iterations"]), report["seconds"], distance(picture)))

    for method, dtype, tensors in (
        ("sinkhorn", "float32", True),
        ("sinkhorn", "float64", True),
        ("sinkhorn", "float64", False),
        ("sinkhorn_log", "float32", True),
    ):
        timing = Timing("POT", f"{method}, {'torch' if tensors else 'numpy'} {dtype}")
        if not re.search(only, f"POT, {timing.configuration}"):
            continue
        timings.append(timing)
        while not timing.failure and (budget := next_budget(timing.trials, DISTANCE_TOLERANCE)) is not None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                seconds, picture = timed(partial(pot, inputs, budget, method, dtype, tensors))
            timing.trials.append(Trial(budget, seconds, distance(picture)))
            if not np.isfinite(picture).all():
                timing.failure = "NaN in the picture"
            elif seconds > limit and timing.seconds(DISTANCE_TOLERANCE) > limit:
                timing.failure = f"stopped at a distance of {distance(picture):.3f} after {seconds:.1f} s"
        limit = min(limit, timing.seconds(DISTANCE_TOLERANCE))
    return timings
