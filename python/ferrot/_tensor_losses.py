"""Losses on tensors, singly or in batches, for `ferrot.torch` and `ferrot.geomloss`.

The solver itself returns the first derivatives with respect to the points, the costs and the weights. Higher
derivatives, and those with respect to `reg` and `unbalanced`, come from implicit differentiation of the dual problem.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _native, _solver
from ._autograd import attach, shaped_like
from ._derivatives import costs
from ._derivatives.dual import exact_strength_gradients
from ._inputs import Array, detached, needs_gradient
from ._losses import evaluate_batch
from ._solver import Options
from ._tensor_problems import (
    CLOUD_RANKS,
    MATRIX_RANKS,
    Strengths,
    as_tensors,
    batch_size,
    geometry_and_weights,
    native_problems,
    options_for,
    smooth_solution,
    solved,
    solved_for_derivatives,
    split_batch,
)


def _chain_rule(grad_output: Array, gradients: Sequence[Any], values: Tensor | None, rank: int) -> Array | None:
    """Returns the gradient of a batch of losses with respect to the argument `values`, or None if it has none.

    Each problem's entry of `gradients` is multiplied by its entry of `grad_output`. The products are stacked if
    `values` has a batch axis beyond the `rank` axes of a single problem, and summed if the batch shares it.
    """
    if values is None or not gradients or gradients[0] is None:
        return None
    stacked = np.empty((len(gradients), *gradients[0].shape), np.float32 if values.dtype == torch.float32 else float)
    for weight, gradient, product in zip(grad_output.ravel(), gradients, stacked, strict=True):
        np.multiply(weight, gradient, out=product)
    total: Array = stacked if grad_output.ndim and values.ndim > rank else stacked.sum(0)
    return total


def _stacked(values: Sequence[Tensor], count: int | None) -> Tensor:
    """Stacks the values of a batch of `count` problems, or returns the only value if `count` is None (no batch)."""
    return values[0] if count is None else torch.stack(list(values))


class _SmoothLoss:
    """A transport, divergence or MMD loss rebuilt in PyTorch, for the derivatives that the solver does not return.

    It is differentiable to any order. Only its derivatives are meaningful, because terms that need no gradient are left
    out of its value. Each transport problem in the loss is solved when it is first needed.
    """

    def __init__(self, loss: str, metric: str | None, strengths: Strengths, options: Options) -> None:
        self.loss, self.metric, self.strengths, self.options = loss, metric, strengths, options
        # Cached transport solutions, by the problem's index in the batch and the term of its loss: None for OT(a, b), 0
        # for OT(a, a) and 1 for OT(b, b).
        self.solutions: dict[tuple[int, int | None], _native.Solved] = {}

    def __call__(self, *tensors: Any) -> Tensor:
        count = batch_size(tensors)
        return _stacked([self._of_problem(*numbered) for numbered in enumerate(split_batch(tensors, count))], count)

    def _of_problem(self, index: int, arguments: Sequence[Any]) -> Tensor:
        """Returns the differentiable loss of a batch's problem `index`, from its points or costs and its weights."""
        geometry, weights = geometry_and_weights(arguments)
        if self.loss not in ("transport", "divergence"):
            return costs.mmd(*geometry, *weights, self.loss)  # type: ignore[call-arg]
        value = self._term((index, None), arguments, self.strengths)
        if self.loss == "transport":
            return value
        for side in (0, 1):
            self_arguments, strengths = (
                [arguments[side]] * 2 + [arguments[2 + side]] * 2,
                self.strengths.against_itself(side, weights),
            )
            if strengths.is_learnt or any(map(needs_gradient, self_arguments)):
                value = value - self._term((index, side), self_arguments, strengths) / 2
        reg = self.strengths.reg if self.strengths.learnt.reg is None else self.strengths.learnt.reg
        return value + reg * (weights[0].sum() - weights[1].sum()) ** 2 / 2

    def _term(self, key: tuple[int, int | None], arguments: Sequence[Any], strengths: Strengths) -> Tensor:
        """Returns one differentiable term of a loss: OT(a, b), OT(a, a) or OT(b, b). `key` caches its solution."""
        if key not in self.solutions or self.solutions[key].needs_f64_to_respond():
            (problem,) = native_problems(arguments, self.metric, strengths)
            self.solutions[key] = solved_for_derivatives(problem, self.options)
        return smooth_solution(self.solutions[key], arguments, self.metric, strengths).value()


def _strength_derivatives(tensors: Sequence[Any], smooth: _SmoothLoss) -> Tensor:
    """Returns zeros that, added to a loss, give it its derivatives with respect to `reg` and `unbalanced`.

    At a reg above 0, it also carries the loss's derivatives with respect to `tensors`. At a reg of 0, it has only the
    first derivative with respect to `unbalanced`.
    """
    strengths, count = smooth.strengths, batch_size(tensors)
    if strengths.reg:
        value = smooth(*tensors)
        return value - value.detach()

    if strengths.learnt.reg is not None:
        raise NotImplementedError("reg: at 0 a loss has no derivative in it; detach it")

    def exact(arguments: Sequence[Any]) -> Tensor:
        (found,) = solved(native_problems(arguments, smooth.metric, strengths), smooth.options)
        slopes = exact_strength_gradients(found, detached(geometry_and_weights(arguments)[1]), strengths.marginals)
        learnt = strengths.learnt[1:]
        gradients = [
            slope if tensor is not None and tensor.ndim else slope.sum()
            for slope, tensor in zip(slopes, learnt, strict=True)
        ]
        # List the problem's tensors as inputs with a gradient of 0, so that a mixed second derivative raises an error
        # instead of silently being 0.
        gradients += [np.zeros(() if tensor is None else tensor.shape) for tensor in arguments]
        return attach(0.0, [*learnt, *arguments], lambda grad_output: [grad_output * slope for slope in gradients])

    return _stacked([exact(arguments) for arguments in split_batch(tensors, count)], count)


def _attached_loss(values: Sequence[float], tensors: Sequence[Any], pullback: Any, smooth: _SmoothLoss) -> Tensor:
    """Returns the solver's loss `values` as a tensor that is differentiable in `tensors`, `reg` and `unbalanced`.

    `pullback` gives the first derivatives with respect to `tensors`, and `smooth`, the loss rebuilt in PyTorch, all the
    others. If `reg` is above 0 and it or `unbalanced` requires a gradient, `smooth` gives every derivative.
    """
    strengths, value = smooth.strengths, values[0] if batch_size(tensors) is None else values
    if not strengths.is_learnt:
        return attach(value, tensors, pullback, tensors[0], None if strengths.reg == 0 else smooth)
    found = attach(value, () if strengths.reg else tensors, pullback)
    return shaped_like(found + _strength_derivatives(tensors, smooth), tensors[0])


def of_clouds(loss: str, arguments: Sequence[Any], metric: str, strengths: Strengths, options: Options) -> Tensor:
    """Returns the differentiable loss between two clouds, or a vector of losses for a batch.

    `loss` is "transport", "divergence" or an MMD kernel, and `arguments` are X_a, X_b, a and b.
    """
    tensors = as_tensors(arguments)
    options, is_smooth = options_for(tensors[0], options), strengths.is_learnt and strengths.reg
    wanted_a, wanted_b = (not is_smooth and any(map(needs_gradient, tensors[side::2])) for side in (0, 1))
    results = evaluate_batch(
        native_problems(tensors, metric, strengths), loss, (wanted_a, wanted_b), _solver.solver(options)
    )

    def pullback(grad_output: Array) -> list[Array | None]:
        gradients = zip(
            *((*(result.grad_points or ()), *(result.grad_weights or ())) for result in results), strict=True
        )
        return [
            _chain_rule(grad_output, *parts) for parts in zip(gradients, tensors, CLOUD_RANKS.values(), strict=True)
        ]

    return _attached_loss(
        [result.value for result in results], tensors, pullback, _SmoothLoss(loss, metric, strengths, options)
    )


def of_cost_matrices(arguments: Sequence[Any], strengths: Strengths, options: Options) -> Tensor:
    """Returns the differentiable value of transport on a cost matrix or a batch of them. `arguments` are M, a and b."""
    tensors = as_tensors(arguments)
    smooth, wants_plans = (
        _SmoothLoss("transport", None, strengths, options_for(tensors[0], options)),
        needs_gradient(tensors[0]),
    )
    solutions = solved(native_problems(tensors, None, strengths), smooth.options)
    smooth.solutions = {(index, None): solution for index, solution in enumerate(solutions)}

    def pullback(grad_output: Array) -> list[Array | None]:
        plans = [solution.dense(False) for solution in solutions] if wants_plans else []
        weights = zip(*(solution.weight_gradients() for solution in solutions), strict=True)
        return [
            _chain_rule(grad_output, *parts)
            for parts in zip((plans, *weights), tensors, MATRIX_RANKS.values(), strict=True)
        ]

    return _attached_loss([solution.report()["value"] for solution in solutions], tensors, pullback, smooth)
