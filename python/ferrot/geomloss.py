"""GeomLoss's `SamplesLoss`, solved to a tolerance."""

import inspect
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from . import _inputs, _tensor_losses
from ._autograd import attach
from ._solver import Callback, Options
from ._switching import count_passed_on, counts, originals
from ._tensor_problems import Strengths, native_problems, options_for, solved

__all__ = ["SamplesLoss"]
# That of the GeomLoss whose interface this is, as POT tests it.
__version__ = "0.3.1"

NAME = "geomloss.SamplesLoss"
GEOMLOSS_BACKENDS = ("tensorized", "online", "multiscale")
# KeOps formulas that are a metric here, times a factor.
FORMULAS = {
    "Norm2(X-Y)": ("euclidean", 1.0),
    "SqDist(X,Y)": ("sqeuclidean", 1.0),
    "SqDist(X,Y)/IntCst(2)": ("sqeuclidean", 0.5),
    "(SqDist(X,Y)/IntCst(2))": ("sqeuclidean", 0.5),
}


class SamplesLoss(torch.nn.Module):
    """A loss between point clouds, called as `loss(x, y)` or `loss(a, x, b, y)`, with or without a batch axis.

    Args:
        loss: "sinkhorn", or half the squared MMD under "gaussian", "laplacian" or "energy".
        p: The cost is |x - y|^p / p.
        blur: The entropic strength is blur^p. For an MMD it is the kernel's width.
        reach: The strength of both KL penalties is reach^p. None is balanced.
        cost: In place of that cost, a function from points (B, N, D) and (B, M, D) to costs (B, N, M).
        kernel: The same for an MMD's kernel. It also gets `blur` by keyword.
        debias: Gives the Sinkhorn divergence, and not the entropic transport's value.
        potentials: Gives the two dual potentials, each of shape (B, N), in place of the loss. They have no gradient.
        diameter, scaling, truncate, cluster_scale, backend: These tune GeomLoss's iterations, and have no effect.
        tol: `help(ferrot)` has this option and those after it. `backend` may be one of ferrot's.
    """

    def __init__(
        self,
        loss: str = "sinkhorn",
        p: float = 2,
        blur: float = 0.05,
        reach: float | None = None,
        diameter: float | None = None,
        scaling: float = 0.5,
        truncate: float | None = 5,
        cost: Callable[[Tensor, Tensor], Tensor] | str | None = None,
        kernel: Callable[..., Tensor] | None = None,
        cluster_scale: float | None = None,
        debias: bool = True,
        potentials: bool = False,
        verbose: bool = False,
        backend: str = "auto",
        *,
        tol: float | None = None,
        max_iter: int | None = None,
        method: str | None = None,
        precision: str | None = None,
        memory_budget: float | None = None,
        callback: Callback | None = None,
    ) -> None:
        super().__init__()
        self.loss, self.p, self.blur, self.reach, self.cost, self.kernel = loss, p, blur, reach, cost, kernel
        self.debias, self.potentials, self.verbose, self.backend = debias, potentials, verbose, backend
        self.diameter, self.scaling, self.truncate, self.cluster_scale = diameter, scaling, truncate, cluster_scale
        self.options = Options(tol, max_iter, method, backend, precision, memory_budget, verbose, callback)

    def forward(self, *arguments: Tensor) -> Any:
        try:
            answer = self._on_ferrot(arguments)
        except NotImplementedError as error:
            # Only a program that `ferrot.pot.install` has switched asked for GeomLoss's own class.
            if not callable(geomloss_class := originals.get(NAME)):
                raise
            count_passed_on(NAME, "GeomLoss", error)
        else:
            counts[NAME, "ferrot"] += 1
            return answer
        settings = {name: getattr(self, name) for name in inspect.signature(geomloss_class).parameters}
        backend = self.backend if self.backend in GEOMLOSS_BACKENDS else "auto"
        return geomloss_class(**{**settings, "backend": backend})(*arguments)

    def _on_ferrot(self, arguments: tuple[Tensor, ...]) -> Any:
        if self.loss == "hausdorff":
            raise NotImplementedError('SamplesLoss: the loss "hausdorff" is not implemented')
        if self.loss not in ("sinkhorn", "gaussian", "laplacian", "energy"):
            raise ValueError(f"loss: {self.loss!r} is none of sinkhorn, gaussian, laplacian, energy")
        a, x, b, y, is_batch = _batched(arguments)
        if self.loss == "sinkhorn" and self.reach is None:
            b = _with_mass_of(a, b)
        if self.potentials:
            with torch.no_grad():
                pair = self._potentials(a, x, b, y) if self.loss == "sinkhorn" else self._witness(a, x, b, y)
            return tuple(attach(own, (a, x, b, y, self.blur, self.reach), _no_gradient, x) for own in pair)
        values = self._sinkhorn(a, x, b, y) if self.loss == "sinkhorn" else self._mmd(a, x, b, y)
        return values if is_batch else values[0]

    def _solver_options(self) -> Options:
        backend = "auto" if self.backend in GEOMLOSS_BACKENDS else self.backend
        return self.options._replace(backend=backend, verbose=self.verbose)

    def _metric(self) -> tuple[str, float]:
        """With the factor that makes it the cost."""
        if self.cost is None:
            return {1: "euclidean", 2: "sqeuclidean"}.get(self.p, f"power:{self.p}"), 1 / self.p  # type: ignore[call-overload]
        if (formula := str(self.cost).replace(" ", "")) not in FORMULAS:
            raise NotImplementedError(
                f"SamplesLoss: the KeOps formula {self.cost!r} is not implemented; give a function"
            )
        return FORMULAS[formula]

    def _strengths(self, factor: float) -> Strengths:
        """For a problem whose costs are this one's over `factor`."""
        return Strengths.of(
            self.blur**self.p / factor, None if self.reach is None else self.reach**self.p / factor, "KL"
        )

    def _sinkhorn(self, a: Tensor, x: Tensor, b: Tensor, y: Tensor) -> Tensor:
        if self.debias and not callable(self.cost):
            (metric, factor), options = self._metric(), self._solver_options()
            return factor * _tensor_losses.of_clouds(
                "divergence", (x, y, a, b), metric, self._strengths(factor), options
            )
        values = self._transport(a, x, b, y)
        return values - (self._transport(a, x, a, x) + self._transport(b, y, b, y)) / 2 if self.debias else values

    def _transport(self, a: Tensor, x: Tensor, b: Tensor, y: Tensor) -> Tensor:
        options = self._solver_options()
        if callable(self.cost):
            values = _tensor_losses.of_cost_matrices((self.cost(x, y), a, b), self._strengths(1.0), options)
        else:
            metric, factor = self._metric()
            values = factor * _tensor_losses.of_clouds(
                "transport", (x, y, a, b), metric, self._strengths(factor), options
            )
        # GeomLoss's entropy has the mean of the two masses where the KL has their product.
        mass_a, mass_b = a.sum(1, dtype=torch.float64), b.sum(1, dtype=torch.float64)
        mean = (mass_a + mass_b) / 2
        # Balanced, a constant in the weights' gradients is free. This one makes them the potentials, which programs
        # read off them.
        constant = mean - mean.detach() if self.reach is None else 0
        return values + (self.blur**self.p * (mean - mass_a * mass_b + constant)).to(values)

    def _potentials(self, a: Tensor, x: Tensor, b: Tensor, y: Tensor) -> Any:
        f, g = self._duals(a, x, b, y)
        if self.debias:
            return f - sum(self._duals(a, x, a, x)) / 2, g - sum(self._duals(b, y, b, y)) / 2
        return f, g

    def _duals(self, a: Tensor, x: Tensor, b: Tensor, y: Tensor) -> Any:
        if callable(self.cost):
            factor, problems = 1.0, native_problems((self.cost(x, y), a, b), None, self._strengths(1.0))
        else:
            metric, factor = self._metric()
            problems = native_problems((x, y, a, b), metric, self._strengths(factor))
        pairs = [own.report()["potentials"] for own in solved(problems, options_for(x, self._solver_options()))]
        f, g = (factor * np.stack(side) for side in zip(*pairs, strict=True))
        if self.reach is not None:
            return f, g
        # A balanced problem leaves a constant free. This one gives both sides the same mean.
        means = [np.average(own, 1, _inputs.numbers("weights", weights)) for own, weights in ((f, a), (g, b))]
        shift = (means[0] - means[1])[:, None] / 2
        return f - shift, g + shift

    def _mmd(self, a: Tensor, x: Tensor, b: Tensor, y: Tensor) -> Tensor:
        if self.kernel is not None:
            pairs = ((0.5, a, x, a, x), (0.5, b, y, b, y), (-1.0, a, x, b, y))
            kernels = [self.kernel(u, v, blur=self.blur, use_keops=False, ranges=None) for _, _, u, _, v in pairs]
            return sum(
                share * torch.einsum("bi,bij,bj->b", p.to(matrix), matrix, q.to(matrix))
                for (share, p, _, q, _), matrix in zip(pairs, kernels, strict=True)
            )
        kernel, extra = "energy", 0.0
        if self.loss != "energy" and _inputs.is_tensor(self.blur):
            # As the points' unit, the width gets a gradient.
            kernel, x, y = f"{self.loss}:1", x / self.blur, y / self.blur
        elif self.loss != "energy":
            kernel = f"{self.loss}:{float(self.blur)!r}"
        else:
            # The solver's energy distance needs equal masses. So the surplus is put at one point, and its terms undone.
            a, b, centre = a.double(), b.double(), x.detach().mean(1, keepdim=True)
            surplus = a.sum(1) - b.sum(1)
            extra = surplus * ((b * (y - centre).norm(dim=2)).sum(1) - (a * (x - centre).norm(dim=2)).sum(1))
            to_b = torch.where(surplus >= 0, surplus, 0.0)
            a, b = torch.cat([a, (to_b - surplus)[:, None]], 1), torch.cat([b, to_b[:, None]], 1)
            x, y = torch.cat([x, centre], 1), torch.cat([y, centre.to(y)], 1)
        options = self._solver_options()
        values = _tensor_losses.of_clouds(kernel, (x, y, a, b), "sqeuclidean", Strengths(), options)
        return (values / 2 + extra).to(values)

    def _witness(self, a: Tensor, x: Tensor, b: Tensor, y: Tensor) -> Any:
        """An MMD's potentials are its gradients in the weights."""
        with torch.enable_grad():
            a, b = (weights.detach().double().requires_grad_() for weights in (a, b))
            gradients = torch.autograd.grad(self._mmd(a, x.detach(), b, y.detach()).sum(), (a, b))
        return [gradient.cpu().numpy() for gradient in gradients]


def _with_mass_of(a: Tensor, b: Tensor) -> Tensor:
    """GeomLoss takes unequal masses with no `reach`, though no plan then exists. The solver forgives mere rounding."""
    ratios = a.sum(1, dtype=torch.float64) / b.sum(1, dtype=torch.float64)
    rounding = max(
        _inputs.MASS_ROUNDING, *(torch.finfo(own.dtype).eps for own in (a, b) if own.is_floating_point()), 0.0
    )
    if not (ratios.isfinite() & (ratios > 0)).all() or ((ratios - 1).abs() <= rounding).all():
        return b
    _inputs.warn("b: its mass is not a's, so it is scaled to that; give a `reach` to keep it")
    return b * ratios[:, None]


def _no_gradient(_: Any) -> NoReturn:
    raise NotImplementedError("SamplesLoss: potentials have no gradient; detach them, or differentiate the loss")


def _batched(arguments: tuple[Any, ...]) -> tuple[Tensor, Tensor, Tensor, Tensor, bool]:
    """Weights (B, N) and points (B, N, D) of both sides, and whether they came with that first axis."""
    if len(arguments) not in (2, 4, 6):
        raise ValueError("SamplesLoss: call it with (x, y), (a, x, b, y) or (labels_x, a, x, labels_y, b, y)")
    # Labels only tell GeomLoss how to cluster the points.
    half = len(arguments) // 2
    x, y = arguments[half - 1], arguments[-1]
    a, b = (arguments[half - 2], arguments[-2]) if half > 1 else (None, None)
    if x.ndim != y.ndim or x.ndim not in (2, 3) or x.shape[:-2] != y.shape[:-2] or x.shape[-1] != y.shape[-1]:
        shapes = f"{tuple(x.shape)} and {tuple(y.shape)}"
        raise ValueError(f"x and y: must have the shapes (N, D) and (M, D), or (B, N, D) and (B, M, D), not {shapes}")
    return *_side("a", a, x), *_side("b", b, y), x.ndim == 3


def _side(name: str, weights: Tensor | None, points: Tensor) -> tuple[Tensor, Tensor]:
    shape = points.shape[:-1]
    if weights is None:
        dtype = torch.promote_types(points.dtype, torch.float32)
        weights = torch.full(shape, 1 / max(shape[-1], 1), dtype=dtype, device=points.device)
    if weights.shape not in (shape, (*shape, 1)):
        raise ValueError(f"{name}: must have the shape {tuple(shape)} of its points, not {tuple(weights.shape)}")
    weights = weights.reshape(shape)
    return (weights, points) if points.ndim == 3 else (weights[None], points[None])
