"""The problems that the hardware benchmark times ferrot on, each with an independent check of the answer."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import ferrot
import numpy as np
from ferrot import _inputs, _losses, _solver, _transport, _work
from peers import workloads
from peers.workloads import Array, Workload

from . import checks, real_data
from .channel import BUNDLE

LOSS_EPSILON = 0.01

Options = dict[str, Any]


@dataclass(frozen=True)
class Problem:
    """A problem to time, and the check of its answer.

    `solve` takes ferrot's keyword options, and returns a result that has `status` and `work`. `check` takes that
    result, and returns its error.
    """

    solve: Callable[[Options], Any]
    check: Callable[[Any], checks.Residual]


def workload(name: str) -> Workload:
    """Returns the real data in the folder `name` if that is an absolute path, or else the generated workload KIND-N.

    A generated workload is written to disk once, and reused by later cases.
    """
    if Path(name).is_absolute():
        return real_data.load(Path(name))
    folder = BUNDLE / "workloads" / name
    return Workload.load(folder) if (folder / "params.json").is_file() else workloads.generate(name, folder)


def entropic(w: Workload) -> Problem:
    return Problem(
        lambda options: ferrot.solve_sample(w.x, w.y, w.a, w.b, reg=w.eps, unbalanced=w.rho, **options),
        lambda result: checks.entropic(w, *result.potentials),
    )


def image(size: str) -> Problem:
    """Returns balanced transport between two `size` x `size` images of a blob over stripes.

    The blur, sqrt(eps), is one pixel.
    """
    side, rng = int(size), np.random.default_rng(1)
    pixels = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2, indexing="ij"), -1).reshape(-1, 2)

    def picture() -> Array:
        blob = np.exp(-40 * ((pixels - rng.uniform(0.3, 0.7, 2)) ** 2).sum(1))
        grey = 0.05 + blob + 0.3 * (np.cos(pixels @ rng.normal(scale=20, size=2)) > 0)
        return np.asarray(grey / grey.sum())

    w = Workload(BUNDLE, pixels, pixels, picture(), picture(), (side - 1) ** -2, None)
    a, b = w.a.reshape(side, side), w.b.reshape(side, side)
    return replace(entropic(w), solve=lambda options: ferrot.solve_sample(a, b, reg=w.eps, grid=True, **options))


def exact(size: str) -> Problem:
    w = workload(f"balanced-{size}")

    def check(result: ferrot.OTResult) -> checks.Residual:
        # Read the plan's entries through a private method, because the public `sparse_plan` needs SciPy.
        return checks.exact(w, *result.potentials, *result.lazy_plan._operator.sparse(0.0))

    return Problem(lambda options: ferrot.solve_sample(w.x, w.y, w.a, w.b, reg=0, **options), check)


def gromov(size: str) -> Problem:
    w = workload(f"balanced-{size}")
    return Problem(
        lambda options: ferrot.solve_gromov_sample(w.x, w.y, metric="euclidean", **options),
        lambda result: checks.gromov(w.x, w.y, result.reg / 2, result.plan),
    )


def loss(shape: str) -> Problem:
    """Returns a batch of Sinkhorn divergences with gradients. `shape` is "BxNxD": batch size, points and dimension.

    It makes the same internal calls as `ferrot.torch`, so PyTorch is not needed.
    """
    xs, ys = np.random.default_rng(1).uniform(size=(2, *map(int, shape.split("x"))))

    def solve(options: Options) -> ferrot.LossResult:
        clouds = [_transport.of_points(x, y, None, None, "sqeuclidean") for x, y in zip(xs, ys, strict=True)]
        problems = [_inputs.penalised(own, LOSS_EPSILON, _inputs.penalties(None, "KL"), None)[0] for own in clouds]
        results = _losses.evaluate_batch(
            problems, "divergence", (True, True), _solver.solver(_solver.Options(**options))
        )
        status = next((own.status for own in results if own.status != "converged"), "converged")
        return replace(results[0], status=status, work=_work.total_work([own.work for own in results]))

    return Problem(solve, lambda result: checks.divergence_gradient(xs[0], ys[0], LOSS_EPSILON, result.grad_points[0]))


def named(name: str) -> Problem:
    """Returns the problem `name`: image-N, exact-N, gromov-N, loss-BxNxD, or else entropic transport on a workload."""
    kind, _, size = name.partition("-")
    special = {"image": image, "exact": exact, "gromov": gromov, "loss": loss}
    return special[kind](size) if kind in special else entropic(workload(name))
