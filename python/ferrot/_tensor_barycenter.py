"""Barycenters of tensors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import _inputs, _native
from ._autograd import shaped_like
from ._barycenter import barycenter
from ._derivatives.barycenter import BarycenterProblem, smooth_barycenter
from ._derivatives.dual import working
from ._inputs import detached, needs_gradient
from ._solver import Options
from ._tensor_problems import Strengths, as_tensors, options_for, solved_to_respond

# A debiased barycenter's loss is nearly flat in the finer detail of its masses, which their derivatives depend on. So
# where those are wanted, this is the default tolerance.
DEBIASED_TOLERANCE = 1e-7
# A point with under this share of a barycenter's mass has none in its derivatives, whose scaling would overflow.
LEAST_MASS = 1e-100


class TensorBarycenter(NamedTuple):
    """A barycenter's points and their masses, as in `BarycenterResult`."""

    points: Tensor
    masses: Tensor


class Place(NamedTuple):
    """Where a barycenter's mass may be, as in `ferrot.barycenter`."""

    support: Tensor | None
    X_init: Tensor | None
    M: Tensor | None
    grid: bool
    metric: str


def of_measures(
    measures: Sequence[Tensor],
    masses: Sequence[Tensor] | None,
    shares: Tensor | None,
    place: Place,
    strengths: tuple[Any, Any, str],
    debiased: bool,
    options: Options,
) -> TensorBarycenter:
    """`strengths` are reg, unbalanced and unbalanced_type."""
    tensors, given = as_tensors(list(measures)), None if masses is None else as_tensors(list(masses))
    if not tensors:
        raise ValueError("measures: there are none")
    like, terms, options = tensors[0], Strengths.of(*strengths), options_for(tensors[0], options)
    is_learnt = terms.is_learnt or any(map(needs_gradient, [*tensors, *(given or ()), shares, place.support, place.M]))
    moves_points = place.support is None and place.M is None and not place.grid
    linear_tolerance = options.tol or 1e-3
    if is_learnt and debiased and not moves_points and options.tol is None:
        options = options._replace(tol=DEBIASED_TOLERANCE)
    settings = {name: detached(own) for name, own in (place._asdict() | options._asdict()).items()}
    settings |= {"unbalanced": detached(strengths[1]), "unbalanced_type": strengths[2], "debiased": debiased}
    found = barycenter(detached(tensors), detached(given), detached(shares), terms.reg, **settings)
    points, answer = torch.from_numpy(found.points), torch.from_numpy(found.masses)
    if not is_learnt:
        return TensorBarycenter(shaped_like(points, like), shaped_like(answer, like))
    if terms.reg == 0:
        raise NotImplementedError(
            "reg: a barycenter has derivatives only at one above 0; raise it, or detach the tensors"
        )

    if place.grid or place.M is not None:
        weights = [working(own).reshape(-1) for own in tensors]
        grids = [_inputs.measure("measures", detached(own), None, True) for own in tensors] if place.grid else []
        clouds = [torch.from_numpy(own.points) for own in grids]
    else:
        clouds, grids = [working(own).reshape(len(own), -1) for own in tensors], []
        uniform = [own.new_full((len(own),), 1 / len(own)) for own in clouds]
        weights = uniform if given is None else [working(own).reshape(-1) for own in given]
    counts_entropy, penalty = not (debiased or moves_points), terms.marginals[0]
    if counts_entropy:
        weights = [_against_counts(own, len(points), terms) for own in weights]
    if place.M is not None:
        # ferrot's cost matrix has a row for each of the barycenter's points.
        support = working(torch.as_tensor(place.M)).T
    else:
        support = points if place.support is None else working(torch.as_tensor(place.support)).reshape(points.shape)

    held = found.masses.ravel() * (found.masses.ravel() > LEAST_MASS * found.masses.sum())

    def solve(at: int | None) -> _native.Solved:
        a = held if at is None else detached(weights[at])
        b = held * (a.sum() / held.sum()) if penalty[0] == "balanced" else held
        if place.M is not None:
            problem = _native.Problem.from_costs(detached(support), a, b)
        elif place.grid:
            first, second = (grids[own].grid_shape or () for own in (at or 0, 0))
            problem = _native.Problem(
                _native.Measure.on_grid(first, a), _native.Measure.on_grid(second, b), place.metric
            )
        else:
            x = found.points if at is None else detached(clouds[at])
            problem = _native.Problem(_native.Measure(x, a), _native.Measure(found.points, b), place.metric)
        problem = problem.penalised(terms.reg, terms.marginals, counts_entropy, 1.0)
        return solved_to_respond(problem, options._replace(callback=None))

    metric = None if place.M is not None else place.metric
    problem = BarycenterProblem(
        solve, metric, penalty, counts_entropy, debiased, moves_points, linear_tolerance, place.X_init is None
    )
    own_shares = answer.new_ones(len(tensors)) if shares is None else working(torch.as_tensor(shares))
    moved, own_masses = smooth_barycenter(problem, held, support, (weights, clouds), own_shares, terms.learnt)
    return TensorBarycenter(
        shaped_like(points if metric is None else moved, like), shaped_like(own_masses.reshape(answer.shape), like)
    )


def _against_counts(weights: Tensor, support_size: int, terms: Strengths) -> Tensor:
    """The weights that give the same plan under the counting entropy as these do against their product with the uniform
    measure.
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
