"""A replacement for GeomLoss's `SamplesLoss` that iterates to a tolerance, not for a fixed annealing schedule.

The Sinkhorn divergence is OT(a, b) - (OT(a, a) + OT(b, b)) / 2, where OT is the entropic transport objective.
"""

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
# The version of GeomLoss whose interface this module has, because POT checks `geomloss.__version__`.
__version__ = "0.3.1"

NAME = "geomloss.SamplesLoss"
GEOMLOSS_BACKENDS = ("tensorized", "online", "multiscale")
# Maps each supported KeOps cost formula, without spaces, to (ferrot's metric, factor): the cost is factor times metric.
FORMULAS = {
    "Norm2(X-Y)": ("euclidean", 1.0),
    "SqDist(X,Y)": ("sqeuclidean", 1.0),
    "SqDist(X,Y)/IntCst(2)": ("sqeuclidean", 0.5),
    "(SqDist(X,Y)/IntCst(2))": ("sqeuclidean", 0.5),
}


class SamplesLoss(torch.nn.Module):
    """A differentiable loss between two point clouds: a Sinkhorn divergence or a maximum mean discrepancy (MMD).

    Call it as `loss(x, y)`, or as `loss(a, x, b, y)` with weights. Points of shape (N, D) give a scalar, and a batch of
    shape (B, N, D) gives B values.

    Args:
        loss: "sinkhorn", or half the squared MMD under the kernel "gaussian", "laplacian" or "energy".
        p: The exponent of the cost |x - y|^p / p.
        blur: Sets the entropic strength to blur^p. For an MMD it is the kernel's width.
        reach: Sets the strength of both marginals' KL penalties to reach^p. None is balanced transport.
        cost: A function from points (B, N, D) and (B, M, D) to costs (B, N, M), in place of |x - y|^p / p. A KeOps
            formula for the distance, its square or half its square is accepted too.
        kernel: A function from points (B, N, D) and (B, M, D) to an MMD's kernel matrices (B, N, M). It also gets the
            keywords `blur`, `use_keops` and `ranges`.
        debias: If true, the loss is the Sinkhorn divergence. Otherwise it is the entropic transport objective.
        potentials: If true, a call returns the two dual potentials, of shapes (B, N) and (B, M), in place of the loss.
            They have no gradient.
        diameter, scaling, truncate, cluster_scale: These tune GeomLoss's iterations, and have no effect here.
        backend: One of ferrot's backends. GeomLoss's "tensorized", "online" and "multiscale" all mean "auto".
        tol, max_iter, method, precision, memory_budget, callback: The solver's options, which `help(ferrot)` describes.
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
        """Returns the loss between the clouds given as (x, y) or (a, x, b, y), or their potentials if `potentials`.

        GeomLoss's form (labels_x, a, x, labels_y, b, y) is accepted too, and the labels are ignored.
        """
        try:
            answer = self._on_ferrot(arguments)
        except NotImplementedError as error:
            # For a feature that ferrot lacks, fall back to GeomLoss only if `ferrot.pot.install` has replaced its
            # class, because only then did the program ask for GeomLoss.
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
            raise NotImplementedError('SamplesLoss: the loss "hausdorff" is not implemented; use GeomLoss for it')
        if self.loss not in ("sinkhorn", "gaussian", "laplacian", "energy"):
            raise ValueError(f"loss: {self.loss!r} is none of sinkhorn, gaussian, laplacian, energy")
        a, x, b, y, is_batch = _batched(arguments)
        if self.loss == "sinkhorn" and self.reach is None:
            b = _with_mass_of(a, b)
        if self.potentials:
            with torch.no_grad():
                pair = self._potentials(a, x, b, y) if self.loss == "sinkhorn" else self._witness(a, x, b, y)
            return tuple(attach(potential, (a, x, b, y, self.blur, self.reach), _no_gradient, x) for potential in pair)
        values = self._sinkhorn(a, x, b, y) if self.loss == "sinkhorn" else self._mmd(a, x, b, y)
        return values if is_batch else values[0]

    def _solver_options(self) -> Options:
        backend = "auto" if self.backend in GEOMLOSS_BACKENDS else self.backend
        return self.options._replace(backend=backend, verbose=self.verbose)

    def _metric(self) -> tuple[str, float]:
        """Returns (ferrot's name for a metric, factor), where the ground cost is the factor times that metric."""
        if self.cost is None:
            return {1: "euclidean", 2: "sqeuclidean"}.get(self.p, f"power:{self.p}"), 1 / self.p  # type: ignore[call-overload]
        if (formula := str(self.cost).replace(" ", "")) not in FORMULAS:
            raise NotImplementedError(
                f"SamplesLoss: the KeOps formula {self.cost!r} is not implemented; give `cost` as a function"
            )
        return FORMULAS[formula]

    def _strengths(self, factor: float) -> Strengths:
        """Returns epsilon = blur^p and rho = reach^p, each divided by `factor`, for a solve on costs divided by it."""
        return Strengths.of(
            self.blur**self.p / factor, None if self.reach is None else self.reach**self.p / factor, "KL"
        )

    def _sinkhorn(self, a: Tensor, x: Tensor, b: Tensor, y: Tensor) -> Tensor:
        """Returns each problem's Sinkhorn divergence, or its entropic transport objective if `debias` is false."""
        if self.debias and not callable(self.cost):
            (metric, factor), options = self._metric(), self._solver_options()
            return factor * _tensor_losses.of_clouds(
                "divergence", (x, y, a, b), metric, self._strengths(factor), options
            )
        values = self._transport(a, x, b, y)
        return values - (self._transport(a, x, a, x) + self._transport(b, y, b, y)) / 2 if self.debias else values

    def _transport(self, a: Tensor, x: Tensor, b: Tensor, y: Tensor) -> Tensor:
        """Returns each problem's entropic transport objective as GeomLoss defines it, without debiasing."""
        options = self._solver_options()
        if callable(self.cost):
            values = _tensor_losses.of_cost_matrices((self.cost(x, y), a, b), self._strengths(1.0), options)
        else:
            metric, factor = self._metric()
            values = factor * _tensor_losses.of_clouds(
                "transport", (x, y, a, b), metric, self._strengths(factor), options
            )
        # GeomLoss's entropy has the constant term (mass_a + mass_b) / 2 where ferrot's KL has mass_a * mass_b.
        mass_a, mass_b = a.sum(1, dtype=torch.float64), b.sum(1, dtype=torch.float64)
        mean = (mass_a + mass_b) / 2
        # In a balanced problem the gradients in the weights are defined only up to a constant. This term, whose value
        # is 0, makes them equal the potentials, because programs read the potentials from those gradients.
        constant = mean - mean.detach() if self.reach is None else 0
        return values + (self.blur**self.p * (mean - mass_a * mass_b + constant)).to(values)

    def _potentials(self, a: Tensor, x: Tensor, b: Tensor, y: Tensor) -> Any:
        """Returns the potentials (f, g), each less the potential of its cloud's transport to itself if `debias`."""
        f, g = self._duals(a, x, b, y)
        if self.debias:
            return f - sum(self._duals(a, x, a, x)) / 2, g - sum(self._duals(b, y, b, y)) / 2
        return f, g

    def _duals(self, a: Tensor, x: Tensor, b: Tensor, y: Tensor) -> Any:
        """Returns the dual potentials (f, g) of entropic transport as NumPy arrays of shapes (B, N) and (B, M)."""
        if callable(self.cost):
            factor, problems = 1.0, native_problems((self.cost(x, y), a, b), None, self._strengths(1.0))
        else:
            metric, factor = self._metric()
            problems = native_problems((x, y, a, b), metric, self._strengths(factor))
        pairs = [
            solution.report()["potentials"] for solution in solved(problems, options_for(x, self._solver_options()))
        ]
        f, g = (factor * np.stack(side) for side in zip(*pairs, strict=True))
        if self.reach is not None:
            return f, g
        # Balanced potentials are defined only up to a constant. Choose it so that f and g have the same weighted mean.
        means = [
            np.average(potential, 1, _inputs.numbers("weights", weights)) for potential, weights in ((f, a), (g, b))
        ]
        shift = (means[0] - means[1])[:, None] / 2
        return f - shift, g + shift

    def _mmd(self, a: Tensor, x: Tensor, b: Tensor, y: Tensor) -> Tensor:
        """Returns half the squared maximum mean discrepancy of each problem in the batch."""
        if self.kernel is not None:
            pairs = ((0.5, a, x, a, x), (0.5, b, y, b, y), (-1.0, a, x, b, y))
            kernels = [self.kernel(u, v, blur=self.blur, use_keops=False, ranges=None) for _, _, u, _, v in pairs]
            return sum(
                share * torch.einsum("bi,bij,bj->b", p.to(matrix), matrix, q.to(matrix))
                for (share, p, _, q, _), matrix in zip(pairs, kernels, strict=True)
            )
        kernel, extra = "energy", 0.0
        if self.loss != "energy" and _inputs.is_tensor(self.blur):
            # Divide the points by `blur` and use a kernel of width 1, so that autograd gives `blur` a gradient.
            kernel, x, y = f"{self.loss}:1", x / self.blur, y / self.blur
        elif self.loss != "energy":
            kernel = f"{self.loss}:{float(self.blur)!r}"
        else:
            # The solver's energy distance needs equal masses. So the lighter side gets the difference as one more
            # point, at `centre`, and `extra` cancels that point's contribution to the loss.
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
        """Returns an MMD loss's gradients in the weights: its witness function at `x`, and minus that at `y`."""
        with torch.enable_grad():
            a, b = (weights.detach().double().requires_grad_() for weights in (a, b))
            gradients = torch.autograd.grad(self._mmd(a, x.detach(), b, y.detach()).sum(), (a, b))
        return [gradient.cpu().numpy() for gradient in gradients]


def _with_mass_of(a: Tensor, b: Tensor) -> Tensor:
    """Returns the weights `b` rescaled to the mass of `a`, with a warning, if the two differ by more than rounding.

    GeomLoss accepts unequal masses without a `reach`, although no balanced plan then exists. The solver itself absorbs
    differences that are only rounding.
    """
    ratios = a.sum(1, dtype=torch.float64) / b.sum(1, dtype=torch.float64)
    rounding = max(
        _inputs.MASS_ROUNDING,
        *(torch.finfo(weights.dtype).eps for weights in (a, b) if weights.is_floating_point()),
        0.0,
    )
    if not (ratios.isfinite() & (ratios > 0)).all() or ((ratios - 1).abs() <= rounding).all():
        return b
    _inputs.warn("b: its total mass differs from that of a, so b is rescaled to match; give a `reach` to keep both")
    return b * ratios[:, None]


def _no_gradient(_: Any) -> NoReturn:
    raise NotImplementedError("SamplesLoss: potentials have no gradient; detach them, or differentiate the loss")


def _batched(arguments: tuple[Any, ...]) -> tuple[Tensor, Tensor, Tensor, Tensor, bool]:
    """Returns (a, x, b, y, is_batch) from the arguments of a call, with weights (B, N) and points (B, N, D).

    `is_batch` is whether the caller gave the batch axis. Otherwise B is 1.
    """
    if len(arguments) not in (2, 4, 6):
        raise ValueError("SamplesLoss: call it with (x, y), (a, x, b, y) or (labels_x, a, x, labels_y, b, y)")
    # The labels of the six-argument form are ignored, because GeomLoss uses them only to cluster the points.
    half = len(arguments) // 2
    x, y = arguments[half - 1], arguments[-1]
    a, b = (arguments[half - 2], arguments[-2]) if half > 1 else (None, None)
    if x.ndim != y.ndim or x.ndim not in (2, 3) or x.shape[:-2] != y.shape[:-2] or x.shape[-1] != y.shape[-1]:
        shapes = f"{tuple(x.shape)} and {tuple(y.shape)}"
        raise ValueError(f"x and y: must have the shapes (N, D) and (M, D), or (B, N, D) and (B, M, D), not {shapes}")
    return *_side("a", a, x), *_side("b", b, y), x.ndim == 3


def _side(name: str, weights: Tensor | None, points: Tensor) -> tuple[Tensor, Tensor]:
    """Returns one side's weights (B, N) and points (B, N, D), with uniform weights for None and B = 1 if unbatched."""
    shape = points.shape[:-1]
    if weights is None:
        dtype = torch.promote_types(points.dtype, torch.float32)
        weights = torch.full(shape, 1 / max(shape[-1], 1), dtype=dtype, device=points.device)
    if weights.shape not in (shape, (*shape, 1)):
        raise ValueError(f"{name}: must have the shape {tuple(shape)} of its points, not {tuple(weights.shape)}")
    weights = weights.reshape(shape)
    return (weights, points) if points.ndim == 3 else (weights[None], points[None])
