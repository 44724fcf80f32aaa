"""Problems whose arguments are tensors, for `ferrot.torch` and `ferrot.geomloss`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from . import _inputs, _native, _solver
from ._derivatives import kernels
from ._derivatives.dual import Dual, Learnt, SmoothSolution, working
from ._inputs import Marginals, Unbalanced, detached, needs_gradient
from ._solver import Options
from ._transport import of_costs, of_points, solve_all

# The rank of each argument of one problem between clouds, and of one on a cost matrix.
CLOUD_RANKS = {"X_a": 2, "X_b": 2, "a": 1, "b": 1}
MATRIX_RANKS = {"M": 2, "a": 1, "b": 1}


@dataclass(frozen=True)
class Strengths:
    """reg and the penalties as the solver takes them, with the tensors among them that need gradients.

    MMD has no reg.
    """

    reg: float | None = None
    marginals: Marginals = _inputs.BALANCED
    learnt: Learnt = Learnt()
    # Whether both sides' strengths came in one tensor, which in a batch of two could be one for each problem.
    is_stacked: bool = False

    @staticmethod
    def of(reg: Any, unbalanced: Unbalanced, unbalanced_type: str) -> "Strengths":
        if reg is None:
            raise ValueError("reg: a loss needs a fixed value")
        marginals = _inputs.penalties(detached(unbalanced), unbalanced_type)
        is_pair = isinstance(unbalanced, tuple | list) or _inputs.is_tensor(unbalanced) and unbalanced.ndim > 0  # type: ignore[union-attr]
        rhos: Any = (None, None) if marginals[2] is not None else unbalanced if is_pair else (unbalanced, unbalanced)
        given = (reg, *rhos, None if marginals[2] is None else unbalanced)
        learnt = Learnt(*(working(own).squeeze() if needs_gradient(own) else None for own in given))
        for rho, (name, _) in zip(learnt[1:3], marginals[:2], strict=True):
            if rho is not None and name in ("balanced", "free"):
                raise NotImplementedError(
                    f"unbalanced: a side that is {name} has no derivative in its strength; detach it"
                )
        if (value := _inputs.numbers("reg", detached(reg))).size != 1:
            raise ValueError(f"reg: must be one number, which a batch shares, and has {value.size}")
        return Strengths(float(value.item()), marginals, learnt, _inputs.is_tensor(unbalanced) and is_pair)

    @property
    def is_learnt(self) -> bool:
        return any(own is not None for own in self.learnt)

    def against_itself(self, side: int, weights: Sequence[Tensor]) -> "Strengths":
        """Those of a divergence's self term, which has its own side's penalty twice and the mass of the term between
        the sides.
        """
        (penalty, rho), mass, learnt_mass = (
            (self.marginals[side], self.learnt[1 + side]),
            self.marginals[2],
            self.learnt.mass,
        )
        if mass == math.inf:
            learnt_mass = torch.minimum(weights[0].sum(), weights[1].sum())
            mass = learnt_mass.item()
        learnt = Learnt(self.learnt.reg, rho, rho, learnt_mass)
        return replace(self, marginals=(penalty, penalty, mass), learnt=learnt)  # type: ignore[arg-type]


def options_for(first: Tensor, options: Options) -> Options:
    """A tensor of float64 asks for a solve in f64."""
    is_double = first.dtype == torch.float64 and options.backend != "gpu"
    return options._replace(precision=options.precision or "f64") if is_double else options


def as_tensors(arguments: Sequence[Any]) -> list[Any]:
    return [None if values is None else torch.as_tensor(values) for values in arguments]


def batch_size(tensors: Sequence[Any]) -> int | None:
    """None if the arguments are of one problem. The last two are the weights."""
    count = next((len(values) for values in tensors[:-2] if values.ndim == 3), None)
    if count == 0:
        raise ValueError("batch: it is empty")
    return count


def members(tensors: Sequence[Any], count: int | None) -> list[tuple[Any, ...]]:
    """The arguments of each problem. One that has no batch axis is shared by the batch of `count`."""
    parts = []
    for (name, rank), values in zip((CLOUD_RANKS if len(tensors) == 4 else MATRIX_RANKS).items(), tensors, strict=True):
        is_shared = values is None or count is None or values.ndim <= rank
        if not is_shared and len(values) != count:
            raise ValueError(f"{name}: is a batch of {len(values)}, and another argument is one of {count}")
        parts.append([values] * (count or 1) if is_shared else list(values))
    return list(zip(*parts, strict=True))


def native_problems(tensors: Sequence[Any], metric: str | None, strengths: Strengths) -> list[_native.Problem]:
    """`tensors` are X_a, X_b, a and b, or with no `metric` M, a and b."""
    # Half precision stays a tensor, whose type tells how its weights were rounded.
    on_host = [own.detach() if _inputs.type_name(own) in _inputs.HALF_SPACINGS else detached(own) for own in tensors]
    rows, problems = members(on_host, batch_size(tensors)), []
    if strengths.is_stacked and len(rows) == 2:
        raise ValueError("unbalanced: a batch shares it; give one number, or a tuple with each side's")
    for index, row in enumerate(rows):
        try:
            problem = of_costs(*row) if metric is None else of_points(*row, metric)  # type: ignore[call-arg]
            problems.append(_inputs.penalised(problem, strengths.reg, strengths.marginals, None)[0])
        except ValueError as error:
            raise ValueError(f"problem {index}: {error}" if len(rows) > 1 else str(error)) from None
    return problems


def solved(problems: list[_native.Problem], options: Options) -> list[_native.Solved]:
    """It warns as a solve does."""
    return solve_all(problems, [1.0] * len(problems), [(None, None)] * len(problems), _solver.solver(options))[0]


def solved_to_respond(problem: _native.Problem, options: Options) -> _native.Solved:
    """A solution that is precise enough to differentiate."""
    (found,) = solved([problem], options)
    if found.needs_f64_to_respond():
        (found,) = solved([problem], options._replace(backend="cpu", precision="f64"))
    return found


def working_member(member: Sequence[Any]) -> tuple[list[Tensor], list[Tensor]]:
    """One problem's geometry and its weights, in float64 on the CPU, with uniform weights where it has none."""
    geometry = [working(own if own.ndim == 2 else own[:, None]) for own in member[:-2]]
    lengths = geometry[0].shape if len(geometry) == 1 else map(len, geometry)
    given = zip(member[-2:], lengths, strict=True)
    return geometry, [
        geometry[0].new_full((n,), 1 / n) if own is None else working(own).reshape(-1) for own, n in given
    ]


def smooth_solution(
    found: _native.Solved, member: Sequence[Any], metric: str | None, strengths: Strengths
) -> SmoothSolution:
    """An entropic solution, as a function of one problem's tensors."""
    geometry, weights = working_member(member)
    kernel = kernels.OfMatrix() if metric is None else kernels.between_clouds(found, metric, geometry[0].shape[1])
    return SmoothSolution(Dual(found, kernel, weights, strengths.marginals, False), geometry, weights, strengths.learnt)
