"""Losses on tensors, alone or in batches, for `ferrot.torch` and `ferrot.geomloss`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _inputs, _native, _solver
from ._autograd import attach
from ._inputs import Array, Marginals
from ._losses import evaluate_batch
from ._solver import Options
from ._transport import of_costs, of_points, solve_all


def _options_for(first: Tensor, options: Options) -> Options:
    is_double = first.dtype == torch.float64 and options.backend != "gpu"
    return options._replace(precision=options.precision or "f64") if is_double else options


def _members(name: str, values: Tensor | None, rank: int, count: int | None) -> list[Any]:
    """Each problem's part of an argument, on the host. One of its own `rank` is shared by a batch of `count`."""
    host = None if values is None else values.detach().cpu()
    if host is None or count is None or host.ndim <= rank:
        return [host] * (1 if count is None else count)
    if len(host) != count:
        raise ValueError(f"{name}: is a batch of {len(host)}, and another argument is one of {count}")
    # Half precision stays a tensor, whose type tells how its weights were rounded.
    return list(host.to_dense().numpy() if host.dtype in (torch.float32, torch.float64) else host)


def _chained(outer: Array, gradients: Sequence[Array], values: Tensor | None, rank: int) -> Array | None:
    """The gradient in one argument, from each problem's."""
    if values is None or not values.requires_grad:
        return None
    stacked = np.empty((len(gradients), *gradients[0].shape), np.float32 if values.dtype == torch.float32 else float)
    for weight, gradient, product in zip(outer.ravel(), gradients, stacked, strict=True):
        np.multiply(weight, gradient, out=product)
    total: Array = stacked if outer.ndim and values.ndim > rank else stacked.sum(0)
    return total


def _batch_size(*arguments: Tensor) -> int | None:
    count = next((len(values) for values in arguments if values.ndim == 3), None)
    if count == 0:
        raise ValueError("batch: it is empty")
    return count


def _tensors(arguments: Sequence[Any]) -> list[Any]:
    return [None if values is None else torch.as_tensor(values) for values in arguments]


def _penalised(
    make: Any, rows: list[tuple[Any, ...]], reg: float | None, penalties: Marginals
) -> list[_native.Problem]:
    problems = []
    for index, row in enumerate(rows):
        try:
            problems.append(_inputs.penalised(make(*row), reg, penalties, None)[0])
        except ValueError as error:
            raise ValueError(f"problem {index}: {error}" if len(rows) > 1 else str(error)) from None
    return problems


def point_problems(
    arguments: Sequence[Any], metric: str, reg: float | None, penalties: Marginals
) -> list[_native.Problem]:
    """`arguments` are the tensors X_a, X_b, a and b."""
    count = _batch_size(*arguments[:2])
    parts = map(_members, ("X_a", "X_b", "a", "b"), arguments, (2, 2, 1, 1), [count] * 4)
    return _penalised(of_points, [(*row, metric) for row in zip(*parts, strict=True)], reg, penalties)


def cost_problems(arguments: Sequence[Any], reg: float, penalties: Marginals) -> list[_native.Problem]:
    """`arguments` are the tensors M, a and b."""
    parts = map(_members, ("M", "a", "b"), arguments, (2, 1, 1), [_batch_size(arguments[0])] * 3)
    return _penalised(of_costs, list(zip(*parts, strict=True)), reg, penalties)


def of_clouds(
    loss: str, arguments: Sequence[Any], metric: str, reg: float | None, penalties: Marginals, options: Options
) -> Tensor:
    """`loss` is "transport", "divergence" or a kernel, between X_a and X_b with the weights a and b."""
    tensors = _tensors(arguments)
    wanted_a, wanted_b = (any(map(_inputs.needs_gradient, tensors[side::2])) for side in (0, 1))
    problems = point_problems(tensors, metric, reg, penalties)
    solver, is_batch = _solver.solver(_options_for(tensors[0], options)), _batch_size(*tensors[:2]) is not None
    results = evaluate_batch(problems, loss, (wanted_a, wanted_b), solver)

    def pullback(outer: Array) -> list[Array | None]:
        gradients = zip(*((*(own.grad_points or ()), *(own.grad_weights or ())) for own in results), strict=True)
        return [_chained(outer, *parts) for parts in zip(gradients, tensors, (2, 2, 1, 1), strict=True)]

    values = [result.value for result in results]
    return attach(values if is_batch else values[0], tensors, pullback, tensors[0])


def solved(problems: list[_native.Problem], first: Tensor, options: Options) -> list[_native.Solved]:
    """It warns as a solve does."""
    solver = _solver.solver(_options_for(first, options))
    return solve_all(problems, [1.0] * len(problems), [(None, None)] * len(problems), solver)[0]


def of_cost_matrices(arguments: Sequence[Any], reg: float, penalties: Marginals, options: Options) -> Tensor:
    """The value of transport on the costs M, between the weights a and b."""
    tensors = _tensors(arguments)
    solutions = solved(cost_problems(tensors, reg, penalties), tensors[0], options)

    def pullback(outer: Array) -> list[Array | None]:
        plans = [own.dense(False) for own in solutions] if tensors[0].requires_grad else []
        weights = zip(*(own.weight_gradients() for own in solutions), strict=True)
        return [_chained(outer, *parts) for parts in zip((plans, *weights), tensors, (2, 1, 1), strict=True)]

    values = [own.report()["value"] for own in solutions]
    return attach(values if tensors[0].ndim == 3 else values[0], tensors, pullback, tensors[0])
