"""Times a Sinkhorn divergence's forward and backward pass with the default `SamplesLoss` of ferrot and of GeomLoss."""

from functools import partial
from typing import Any

from .search import Timing, Trial
from .solvers import timed

# The relative error allowed in the value. It is so large that any run counts, because GeomLoss's defaults do not test
# for convergence.
ANY_ERROR = 1.0
REPEATS = 15


def step(loss: Any, x: Any, y: Any) -> Any:
    values = loss(x, y)
    x.grad = None
    values.sum().backward()
    return values.detach()


def measure(shape: tuple[int, ...]) -> list[Timing]:
    """Times ferrot's and GeomLoss's loss between a Gaussian cloud and a shifted one.

    `shape` is (batch, points, dimension). The two libraries run alternately, and each reports its median time.
    """
    import geomloss
    import torch
    from ferrot.geomloss import SamplesLoss

    torch.manual_seed(1)
    x, y = torch.randn(shape).requires_grad_(), torch.randn(shape) + 0.5
    truth = SamplesLoss(tol=1e-6)(x.detach().double(), y.double())
    losses = {"ferrot": SamplesLoss(backend="cpu"), "GeomLoss": geomloss.SamplesLoss()}
    trials: dict[str, list[Trial]] = {library: [] for library in losses}
    for _ in range(REPEATS):
        for library, loss in losses.items():
            seconds, values = timed(partial(step, loss, x, y))
            trials[library].append(Trial(0, seconds, float((values / truth - 1).abs().max())))
    timings = [Timing(library, "SamplesLoss") for library in losses]
    for timing in timings:
        timing.trials.append(sorted(trials[timing.library], key=lambda trial: trial.seconds)[REPEATS // 2])
        timing.note = f"value off by {timing.trials[0].residual:.1e}"
    return timings
