"""A training step's Sinkhorn divergence, forward and backward: `SamplesLoss` at its defaults, ours and GeomLoss's."""

from functools import partial
from typing import Any

from .search import Point, Timing
from .solvers import timed

# The relative error of the value. GeomLoss's defaults do not test for convergence, so any counts.
ANY_ERROR = 1.0
REPEATS = 15


def step(loss: Any, x: Any, y: Any) -> Any:
    values = loss(x, y)
    x.grad = None
    values.sum().backward()
    return values.detach()


def measure(shape: tuple[int, ...]) -> list[Timing]:
    """Normal clouds of shape (B, N, D), one shifted. The two take turns, and each reports its median."""
    import geomloss
    import torch
    from ferrot.geomloss import SamplesLoss

    torch.manual_seed(1)
    x, y = torch.randn(shape).requires_grad_(), torch.randn(shape) + 0.5
    truth = SamplesLoss(tol=1e-6)(x.detach().double(), y.double())
    losses = {"ferrot": SamplesLoss(backend="cpu"), "GeomLoss": geomloss.SamplesLoss()}
    points: dict[str, list[Point]] = {library: [] for library in losses}
    for _ in range(REPEATS):
        for library, loss in losses.items():
            seconds, values = timed(partial(step, loss, x, y))
            points[library].append(Point(0, seconds, float((values / truth - 1).abs().max())))
    timings = [Timing(library, "SamplesLoss") for library in losses]
    for timing in timings:
        timing.points.append(sorted(points[timing.library], key=lambda point: point.seconds)[REPEATS // 2])
        timing.note = f"value off by {timing.points[0].residual:.1e}"
    return timings
