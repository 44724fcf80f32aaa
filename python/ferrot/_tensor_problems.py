"""Converts tensor arguments to the Rust solver's problems and solves them, for `ferrot.torch` and `ferrot.geomloss`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from . import _inputs, _native, _solver
from ._derivatives import kernels
from ._derivatives.dual import Dual, Learnt, SmoothSolution, to_cpu_f64
from ._inputs import Marginals, Unbalanced, detached, needs_gradient
from ._solver import Options
from ._transport import of_costs, of_points, solve_all

# The number of axes of each argument of a single problem between clouds. A further axis is a batch axis.
CLOUD_RANKS = {"X_a": 2, "X_b": 2, "a": 1, "b": 1}
# The number of axes of each argument of a single problem on a cost matrix. A further axis is a batch axis.
MATRIX_RANKS = {"M": 2, "a": 1, "b": 1}


@dataclass(frozen=True)
class Strengths:
    """A loss's entropic strength and marginal penalties, both as the solver takes them and as tensors to differentiate.

    Attributes:
        reg: The entropic strength, or None for MMD.
        marginals: The penalties, and the mass of a partial plan.
        learnt: The strengths that were given as tensors that require gradients.
    """

    reg: float | None = None
    marginals: Marginals = _inputs.BALANCED
    learnt: Learnt = Learnt()
    # Whether `unbalanced` was given as one tensor `[rho_a, rho_b]` instead of a tuple. A batch of two problems raises
    # ValueError for that, because it could also mean a strength for each problem.
    is_stacked: bool = False

    @staticmethod
    def of(reg: Any, unbalanced: Unbalanced, unbalanced_type: str) -> "Strengths":
        """Validates and converts the user's `reg`, `unbalanced` and `unbalanced_type`. The first two may be tensors."""
        if reg is None:
            raise ValueError("reg: a loss needs a fixed value, and has no default; give a number or a tensor")
        marginals = _inputs.penalties(detached(unbalanced), unbalanced_type)
        is_pair = isinstance(unbalanced, tuple | list) or _inputs.is_tensor(unbalanced) and unbalanced.ndim > 0  # type: ignore[union-attr]
        rhos: Any = (None, None) if marginals[2] is not None else unbalanced if is_pair else (unbalanced, unbalanced)
        given = (reg, *rhos, None if marginals[2] is None else unbalanced)
        learnt = Learnt(*(to_cpu_f64(strength).squeeze() if needs_gradient(strength) else None for strength in given))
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
        """Whether `reg` or any part of `unbalanced` is a tensor that requires a gradient."""
        return any(strength is not None for strength in self.learnt)

    def against_itself(self, side: int, weights: Sequence[Tensor]) -> "Strengths":
        """Returns the strengths of a divergence's self term: OT(a, a) for `side` 0, or OT(b, b) for `side` 1.

        That term has its side's penalty on both marginals. In partial transport it moves the same mass as OT(a, b),
        whose two vectors of `weights` set that mass by default.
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
    """Returns `options` with the precision "f64" if the tensor `first` is float64.

    A precision that the user chose is kept, and so is the default under `backend="gpu"`, which cannot run "f64".
    """
    is_double = first.dtype == torch.float64 and options.backend != "gpu"
    return options._replace(precision=options.precision or "f64") if is_double else options


def as_tensors(arguments: Sequence[Any]) -> list[Any]:
    return [None if values is None else torch.as_tensor(values) for values in arguments]


def batch_size(tensors: Sequence[Any]) -> int | None:
    """Returns the number of problems in a batch, or None if the arguments are those of a single problem.

    `tensors` are the clouds or the cost matrix, which have three axes in a batch, followed by the weights a and b.
    """
    count = next((len(values) for values in tensors[:-2] if values.ndim == 3), None)
    if count == 0:
        raise ValueError("batch: it is empty, as its first axis has length 0; give at least one problem")
    return count


def split_batch(tensors: Sequence[Any], count: int | None) -> list[tuple[Any, ...]]:
    """Splits a batch of `count` problems (None for a single one) into a tuple of arguments for each problem.

    An argument without a batch axis is shared by all the problems.
    """
    parts = []
    for (name, rank), values in zip((CLOUD_RANKS if len(tensors) == 4 else MATRIX_RANKS).items(), tensors, strict=True):
        is_shared = values is None or count is None or values.ndim <= rank
        if not is_shared and len(values) != count:
            raise ValueError(
                f"{name}: is a batch of {len(values)}, and another argument is one of {count}; "
                "give them the same first axis, or leave it out of an argument that the batch shares"
            )
        parts.append([values] * (count or 1) if is_shared else list(values))
    return list(zip(*parts, strict=True))


def native_problems(tensors: Sequence[Any], metric: str | None, strengths: Strengths) -> list[_native.Problem]:
    """Converts tensors to the Rust solver's problems: one for each member of a batch, or a list of one if unbatched.

    `tensors` are X_a, X_b, a and b, or if `metric` is None they are M, a and b.
    """
    # Half-precision inputs stay tensors, because `_inputs.rescale_half_precision` needs their dtype to allow for
    # rounded weights.
    on_host = [
        tensor.detach() if _inputs.type_name(tensor) in _inputs.HALF_SPACINGS else detached(tensor)
        for tensor in tensors
    ]
    rows, problems = split_batch(on_host, batch_size(tensors)), []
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
    """Solves the `problems` as a batch, and returns the Rust solutions. Warns of non-convergence and of lost mass."""
    return solve_all(problems, [1.0] * len(problems), [(None, None)] * len(problems), _solver.solver(options))[0]


def solved_for_derivatives(problem: _native.Problem, options: Options) -> _native.Solved:
    """Solves `problem`, and solves it again in f64 on the CPU if f32 is too coarse for implicit differentiation."""
    (found,) = solved([problem], options)
    if found.needs_f64_to_respond():
        (found,) = solved([problem], options._replace(backend="cpu", precision="f64"))
    return found


def geometry_and_weights(arguments: Sequence[Any]) -> tuple[list[Tensor], list[Tensor]]:
    """Returns one problem's geometry (a cost matrix or two clouds) and its two weight vectors, in float64 on the CPU.

    `arguments` are the geometry's tensors followed by a and b. Weights that are None become uniform.
    """
    geometry = [to_cpu_f64(tensor if tensor.ndim == 2 else tensor[:, None]) for tensor in arguments[:-2]]
    lengths = geometry[0].shape if len(geometry) == 1 else map(len, geometry)
    given = zip(arguments[-2:], lengths, strict=True)
    return geometry, [
        geometry[0].new_full((n,), 1 / n) if tensor is None else to_cpu_f64(tensor).reshape(-1) for tensor, n in given
    ]


def smooth_solution(
    found: _native.Solved, arguments: Sequence[Any], metric: str | None, strengths: Strengths
) -> SmoothSolution:
    """Returns the entropic solution `found` as a differentiable function of its problem's tensors and strengths.

    `arguments` are X_a, X_b, a and b, or if `metric` is None they are M, a and b.
    """
    geometry, weights = geometry_and_weights(arguments)
    kernel = kernels.OfMatrix() if metric is None else kernels.between_clouds(found, metric, geometry[0].shape[1])
    return SmoothSolution(Dual(found, kernel, weights, strengths.marginals, False), geometry, weights, strengths.learnt)
