"""Implements `ferrot.torch.barycenter`: solves in NumPy, and attaches derivatives by implicit differentiation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import _inputs, _native
from ._autograd import shaped_like
from ._barycenter import barycenter
from ._derivatives.barycenter import BarycenterProblem, smooth_barycenter
from ._derivatives.dual import to_cpu_f64
from ._inputs import detached, needs_gradient
from ._solver import Options
from ._tensor_problems import Strengths, as_tensors, options_for, solved_for_derivatives

# The default `tol` for a debiased barycenter on a fixed support when derivatives are needed. It is tight because the
# derivatives depend on fine detail of the masses, in which the loss is nearly flat.
DEBIASED_TOLERANCE = 1e-7
# When a barycenter is differentiated, a point with less than this fraction of its mass is treated as having none,
# because the diagonal preconditioner of the implicit derivative's linear system would overflow.
MIN_MASS_FRACTION = 1e-100


class TensorBarycenter(NamedTuple):
    """A barycenter as differentiable tensors, as `ferrot.torch.barycenter` returns it.

    Attributes:
        points: The barycenter's points, one per row. With a cost matrix, they are the indices of its rows.
        masses: The mass of each point. On a grid, an image of the grid's shape.
    """

    points: Tensor
    masses: Tensor


class SupportArguments(NamedTuple):
    """The arguments of `ferrot.barycenter` that set the barycenter's support and the cost.

    At most one is given of `support` (fixed points), `X_init` (the start of free points), `M` (a cost matrix) and
    `grid`. With none, the points are free.
    """

    support: Tensor | None
    X_init: Tensor | None
    M: Tensor | None
    grid: bool
    metric: str


def of_measures(
    measures: Sequence[Tensor],
    masses: Sequence[Tensor] | None,
    shares: Tensor | None,
    place: SupportArguments,
    strengths: tuple[Any, Any, str],
    debiased: bool,
    options: Options,
) -> TensorBarycenter:
    """Computes a barycenter of tensors, and makes it differentiable in every input that requires a gradient.

    `masses` weight each measure's points, and `shares` weight the measures in the mean. None makes either uniform.
    `place` sets the barycenter's support and the cost. `strengths` are the user's `reg`, `unbalanced` and
    `unbalanced_type`.
    """
    tensors, given = as_tensors(list(measures)), None if masses is None else as_tensors(list(masses))
    if not tensors:
        raise ValueError("measures: there are none; give at least one")
    like, terms, options = tensors[0], Strengths.of(*strengths), options_for(tensors[0], options)
    is_learnt = terms.is_learnt or any(map(needs_gradient, [*tensors, *(given or ()), shares, place.support, place.M]))
    moves_points = place.support is None and place.M is None and not place.grid
    linear_tolerance = options.tol or 1e-3
    if is_learnt and debiased and not moves_points and options.tol is None:
        options = options._replace(tol=DEBIASED_TOLERANCE)
    settings = {name: detached(item) for name, item in (place._asdict() | options._asdict()).items()}
    settings |= {"unbalanced": detached(strengths[1]), "unbalanced_type": strengths[2], "debiased": debiased}
    found = barycenter(detached(tensors), detached(given), detached(shares), terms.reg, **settings)
    points, found_masses = torch.from_numpy(found.points), torch.from_numpy(found.masses)
    if not is_learnt:
        return TensorBarycenter(shaped_like(points, like), shaped_like(found_masses, like))
    if terms.reg == 0:
        raise NotImplementedError(
            "reg: a barycenter has derivatives only at a reg above 0; raise it, or detach the tensors"
        )

    if place.grid or place.M is not None:
        weights = [to_cpu_f64(item).reshape(-1) for item in tensors]
        grids = [_inputs.measure("measures", detached(item), None, True) for item in tensors] if place.grid else []
        clouds = [torch.from_numpy(item.points) for item in grids]
    else:
        clouds, grids = [to_cpu_f64(item).reshape(len(item), -1) for item in tensors], []
        uniform = [item.new_full((len(item),), 1 / len(item)) for item in clouds]
        weights = uniform if given is None else [to_cpu_f64(item).reshape(-1) for item in given]
    counts_entropy, penalty = not (debiased or moves_points), terms.marginals[0]
    if counts_entropy:
        weights = [_weights_for_counting_entropy(item, len(points), terms) for item in weights]
    if place.M is not None:
        # Transpose `M`: the user gives the barycenter's points as rows, but the differentiated plans have them as
        # columns.
        support = to_cpu_f64(torch.as_tensor(place.M)).T
    else:
        support = points if place.support is None else to_cpu_f64(torch.as_tensor(place.support)).reshape(points.shape)

    kept_masses = found.masses.ravel() * (found.masses.ravel() > MIN_MASS_FRACTION * found.masses.sum())

    def solve(at: int | None) -> _native.Solved:
        """Solves transport to the barycenter from the measure of index `at`, or for None from the barycenter itself."""
        a = kept_masses if at is None else detached(weights[at])
        b = kept_masses * (a.sum() / kept_masses.sum()) if penalty[0] == "balanced" else kept_masses
        if place.M is not None:
            problem = _native.Problem.from_costs(detached(support), a, b)
        elif place.grid:
            first, second = (grids[item].grid_shape or () for item in (at or 0, 0))
            problem = _native.Problem(
                _native.Measure.on_grid(first, a), _native.Measure.on_grid(second, b), place.metric
            )
        else:
            x = found.points if at is None else detached(clouds[at])
            problem = _native.Problem(_native.Measure(x, a), _native.Measure(found.points, b), place.metric)
        problem = problem.penalised(terms.reg, terms.marginals, counts_entropy, 1.0)
        return solved_for_derivatives(problem, options._replace(callback=None))

    metric = None if place.M is not None else place.metric
    problem = BarycenterProblem(
        solve, metric, penalty, counts_entropy, debiased, moves_points, linear_tolerance, place.X_init is None
    )
    share_tensor = found_masses.new_ones(len(tensors)) if shares is None else to_cpu_f64(torch.as_tensor(shares))
    moved, smooth_masses = smooth_barycenter(
        problem, kept_masses, support, (weights, clouds), share_tensor, terms.learnt
    )
    return TensorBarycenter(
        shaped_like(points if metric is None else moved, like),
        shaped_like(smooth_masses.reshape(found_masses.shape), like),
    )


def _weights_for_counting_entropy(weights: Tensor, support_size: int, terms: Strengths) -> Tensor:
    """Converts a measure's weights so that the entropy against the counting measure gives the barycenter's plan.

    A barycenter on a fixed support that is not debiased regularises by KL against the product of `weights` and the
    uniform measure on `support_size` points. The plans agree if a weight w becomes `w (w / support_size)^(reg / rho)`
    under a KL penalty, and stays w if the problem is balanced. Other penalties raise NotImplementedError.
    """
    name, _, strength = terms.marginals[0][0].partition(":")
    if name == "balanced":
        return weights
    if name != "kl":
        raise NotImplementedError(
            f"a barycenter on a fixed support under {name} has derivatives only if it is debiased; detach the tensors"
        )
    reg = terms.reg or 0.0 if terms.learnt.reg is None else terms.learnt.reg
    rho = float(strength) if terms.learnt.rho_a is None else terms.learnt.rho_a
    return weights * (weights.where(weights > 0, 1.0) / support_size) ** (reg / rho)
