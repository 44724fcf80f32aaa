"""Losses on tensors, alone or in batches, for `ferrot.torch` and `ferrot.geomloss`.

The gradients in the points, the costs and the weights come with the solve. Any other derivative is that of a
`SmoothSolution`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _native, _solver
from ._autograd import attach, shaped_like
from ._derivatives import costs
from ._derivatives.dual import exact_slopes
from ._inputs import Array, detached, needs_gradient
from ._losses import evaluate_batch
from ._solver import Options
from ._tensor_problems import (
    CLOUD_RANKS,
    MATRIX_RANKS,
    Strengths,
    as_tensors,
    batch_size,
    members,
    native_problems,
    options_for,
    smooth_solution,
    solved,
    solved_to_respond,
    working_member,
)


def _chained(outer: Array, gradients: Sequence[Any], values: Tensor | None, rank: int) -> Array | None:
    """The gradient in one argument, from each problem's."""
    if values is None or not gradients or gradients[0] is None:
        return None
    stacked = np.empty((len(gradients), *gradients[0].shape), np.float32 if values.dtype == torch.float32 else float)
    for weight, gradient, product in zip(outer.ravel(), gradients, stacked, strict=True):
        np.multiply(weight, gradient, out=product)
    total: Array = stacked if outer.ndim and values.ndim > rank else stacked.sum(0)
    return total


def _stacked(values: Sequence[Tensor], count: int | None) -> Tensor:
    return values[0] if count is None else torch.stack(list(values))


class _SmoothLoss:
    """A loss, less any constant terms, that is differentiable to any order.

    Each of its terms is solved when it is first needed.
    """

    def __init__(self, loss: str, metric: str | None, strengths: Strengths, options: Options) -> None:
        self.loss, self.metric, self.strengths, self.options = loss, metric, strengths, options
        # By the number of the problem, and the side of a self term or None.
        self.solutions: dict[tuple[int, int | None], _native.Solved] = {}

    def __call__(self, *tensors: Any) -> Tensor:
        count = batch_size(tensors)
        return _stacked([self._of_member(*own) for own in enumerate(members(tensors, count))], count)

    def _of_member(self, index: int, member: Sequence[Any]) -> Tensor:
        geometry, weights = working_member(member)
        if self.loss not in ("transport", "divergence"):
            return costs.mmd(*geometry, *weights, self.loss)  # type: ignore[call-arg]
        value = self._term((index, None), member, self.strengths)
        if self.loss == "transport":
            return value
        for side in (0, 1):
            own, strengths = [member[side]] * 2 + [member[2 + side]] * 2, self.strengths.against_itself(side, weights)
            if strengths.is_learnt or any(map(needs_gradient, own)):
                value = value - self._term((index, side), own, strengths) / 2
        reg = self.strengths.reg if self.strengths.learnt.reg is None else self.strengths.learnt.reg
        return value + reg * (weights[0].sum() - weights[1].sum()) ** 2 / 2

    def _term(self, key: tuple[int, int | None], member: Sequence[Any], strengths: Strengths) -> Tensor:
        if key not in self.solutions or self.solutions[key].needs_f64_to_respond():
            (problem,) = native_problems(member, self.metric, strengths)
            self.solutions[key] = solved_to_respond(problem, self.options)
        return smooth_solution(self.solutions[key], member, self.metric, strengths).value()


def _in_strengths(tensors: Sequence[Any], smooth: _SmoothLoss) -> Tensor:
    """A term of 0 that has a loss's derivatives in the learnt strengths, and at a reg above 0 its others too."""
    strengths, count = smooth.strengths, batch_size(tensors)
    if strengths.reg:
        value = smooth(*tensors)
        return value - value.detach()

    if strengths.learnt.reg is not None:
        raise NotImplementedError("reg: at 0 a loss has no derivative in it; detach it")

    def exact(member: Sequence[Any]) -> Tensor:
        (found,) = solved(native_problems(member, smooth.metric, strengths), smooth.options)
        slopes = exact_slopes(found, detached(working_member(member)[1]), strengths.marginals)
        learnt = strengths.learnt[1:]
        gradients = [
            own if tensor is not None and tensor.ndim else own.sum() for own, tensor in zip(slopes, learnt, strict=True)
        ]
        # The problem's tensors are inputs too, so that a mixed second derivative raises.
        gradients += [np.zeros(() if own is None else own.shape) for own in member]
        return attach(0.0, [*learnt, *member], lambda outer: [outer * own for own in gradients])

    return _stacked([exact(member) for member in members(tensors, count)], count)


def _joined(values: Sequence[float], tensors: Sequence[Any], pullback: Any, smooth: _SmoothLoss) -> Tensor:
    strengths, value = smooth.strengths, values[0] if batch_size(tensors) is None else values
    if not strengths.is_learnt:
        return attach(value, tensors, pullback, tensors[0], None if strengths.reg == 0 else smooth)
    found = attach(value, () if strengths.reg else tensors, pullback)
    return shaped_like(found + _in_strengths(tensors, smooth), tensors[0])


def of_clouds(loss: str, arguments: Sequence[Any], metric: str, strengths: Strengths, options: Options) -> Tensor:
    """`loss` is "transport", "divergence" or a kernel, between X_a and X_b with the weights a and b."""
    tensors = as_tensors(arguments)
    options, is_smooth = options_for(tensors[0], options), strengths.is_learnt and strengths.reg
    wanted_a, wanted_b = (not is_smooth and any(map(needs_gradient, tensors[side::2])) for side in (0, 1))
    results = evaluate_batch(
        native_problems(tensors, metric, strengths), loss, (wanted_a, wanted_b), _solver.solver(options)
    )

    def pullback(outer: Array) -> list[Array | None]:
        gradients = zip(*((*(own.grad_points or ()), *(own.grad_weights or ())) for own in results), strict=True)
        return [_chained(outer, *parts) for parts in zip(gradients, tensors, CLOUD_RANKS.values(), strict=True)]

    return _joined([own.value for own in results], tensors, pullback, _SmoothLoss(loss, metric, strengths, options))


def of_cost_matrices(arguments: Sequence[Any], strengths: Strengths, options: Options) -> Tensor:
    """The value of transport on the costs M, between the weights a and b."""
    tensors = as_tensors(arguments)
    smooth, wants_plans = (
        _SmoothLoss("transport", None, strengths, options_for(tensors[0], options)),
        needs_gradient(tensors[0]),
    )
    solutions = solved(native_problems(tensors, None, strengths), smooth.options)
    smooth.solutions = {(index, None): own for index, own in enumerate(solutions)}

    def pullback(outer: Array) -> list[Array | None]:
        plans = [own.dense(False) for own in solutions] if wants_plans else []
        weights = zip(*(own.weight_gradients() for own in solutions), strict=True)
        return [
            _chained(outer, *parts) for parts in zip((plans, *weights), tensors, MATRIX_RANKS.values(), strict=True)
        ]

    return _joined([own.report()["value"] for own in solutions], tensors, pullback, smooth)
