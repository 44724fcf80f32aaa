"""Products with the plan exp(row_i + column_j - cost_ij / reg), which are differentiable to any order.

A `Kernel` is only ever evaluated at its solution. Its arguments say how the plan would move.
"""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from .. import _native
from .._inputs import detached
from .blocks import by_rows
from .costs import BILINEAR, as_squared_distance, costs_between, row_width
from .implicit import saved

# A second derivative takes the square of the dimension in features. Past this, blocks of costs on the host are faster.
MOST_POLYNOMIAL_DIMENSIONS = 48
# The features of one pass, which bounds its memory.
FEATURES_PER_PASS = 64
# A cost past this is infinite, as its derivative in reg would overflow.
HUGE_COST = 1e150


class Kernel(Protocol):
    def times(
        self, features: Tensor, transposed: bool, geometry: Sequence[Tensor], logs: Sequence[Tensor], reg: Tensor
    ) -> Tensor:
        """The plan, or its transpose, times a matrix.

        `logs` are row and column, and `geometry` is a cost matrix or two clouds.
        """


def gibbs_plan(costs: Tensor, logs: Sequence[Tensor], reg: Tensor) -> Tensor:
    is_allowed = costs < HUGE_COST
    return (logs[0][:, None] + logs[1] - costs.where(is_allowed, 0.0) / reg).where(is_allowed, -math.inf).exp()


class OfMatrix:
    """On a cost matrix, whose plan is stored."""

    def times(
        self, features: Tensor, transposed: bool, geometry: Sequence[Tensor], logs: Sequence[Tensor], reg: Tensor
    ) -> Tensor:
        plan = gibbs_plan(geometry[0], logs, reg)
        return (plan.T if transposed else plan) @ features


class InBlocks:
    """Between clouds under any metric, on the host."""

    def __init__(self, metric: str) -> None:
        self.metric = metric

    def times(
        self, features: Tensor, transposed: bool, geometry: Sequence[Tensor], logs: Sequence[Tensor], reg: Tensor
    ) -> Tensor:
        def block(x: Tensor, rows: Tensor, y: Tensor, columns: Tensor, reg: Tensor, features: Tensor) -> Tensor:
            return gibbs_plan(costs_between(x, y, self.metric), (rows, columns), reg) @ features

        own, other = int(transposed), int(not transposed)
        shared = [geometry[other], logs[other], reg, features]
        return by_rows(block, [geometry[own], logs[own]], shared, row_width(geometry[other], self.metric))


class OnDevice:
    """Between clouds under a `BILINEAR` metric, where every derivative is a pass of the solver's own over polynomial
    features.
    """

    def __init__(self, solved: _native.Solved, metric: str) -> None:
        self.solved, self.metric = solved, metric

    def times(
        self, features: Tensor, transposed: bool, geometry: Sequence[Tensor], logs: Sequence[Tensor], reg: Tensor
    ) -> Tensor:
        x, y = as_squared_distance(geometry[0], geometry[1], self.metric)
        exponent = [logs[0] - x.square().sum(1) / reg, logs[1] - y.square().sum(1) / reg, 2 * x / reg, y]
        return _WeightedProduct.apply(
            self.solved, transposed, features, *(_swapped(exponent) if transposed else exponent)
        )


def between_clouds(solved: _native.Solved, metric: str, dimension: int) -> Kernel:
    return (
        OnDevice(solved, metric) if metric in BILINEAR and dimension <= MOST_POLYNOMIAL_DIMENSIONS else InBlocks(metric)
    )


def _swapped(pairs: Sequence[Tensor]) -> list[Tensor]:
    """From tensors of the rows and of the columns in turn, those of the transpose."""
    return [pairs[at ^ 1] for at in range(len(pairs))]


class _WeightedProduct(torch.autograd.Function):
    """sum_j plan_ij <U_i, V_j> ... features_j, with any number of such factors. Its derivatives have the same form.

    The tensors after the features are in pairs, for the rows and the columns: r and c, then P and Q, such that
    log plan_ij = r_i + c_j + <P_i, Q_j>, and then each factor's U and V.
    """

    @staticmethod
    def forward(solved: _native.Solved, transposed: bool, features: Tensor, *pairs: Tensor) -> Tensor:
        values, factors = detached(features), detached(pairs[4:])
        total = np.zeros((len(pairs[0]), values.shape[1]))
        # A product of dot products is a sum, with a term for each choice of one coordinate from every factor.
        terms = np.array(list(np.ndindex(*(own.shape[1] for own in factors[::2]))), int)
        for choices in np.array_split(
            terms, min(len(terms), math.ceil(len(terms) * values.shape[1] / FEATURES_PER_PASS))
        ):
            rows, columns = np.ones((len(total), len(choices))), np.ones((len(values), len(choices)))
            for row_factor, column_factor, chosen in zip(factors[::2], factors[1::2], choices.T, strict=True):
                rows, columns = rows * row_factor[:, chosen], columns * column_factor[:, chosen]
            weighted = (columns[:, :, None] * values[:, None]).reshape(len(values), -1)
            total += np.einsum("it,itk->ik", rows, solved.apply(transposed, weighted).reshape(*rows.shape, -1))
        return torch.from_numpy(total)

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
        ctx.solved, ctx.transposed = inputs[:2]
        ctx.save_for_backward(output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        (output, features, *pairs), (needs_features, *needs) = saved(ctx), ctx.needs_input_grad[2:]

        def product(at_columns: bool, values: Tensor, pairs: Sequence[Tensor]) -> Tensor:
            return _WeightedProduct.apply(
                ctx.solved, ctx.transposed != at_columns, values, *(_swapped(pairs) if at_columns else pairs)
            )

        in_features = product(True, outer, pairs) if needs_features or needs[1] else None
        in_pairs = [(outer * output).sum(1), None if in_features is None else (features * in_features).sum(1)]
        for at in range(2, len(pairs)):
            # A factor's derivative takes its place, and the exponent's comes on top of all of them.
            kept = pairs if at < 4 else pairs[: at & ~1] + pairs[(at | 1) + 1 :]
            in_pairs.append(product(at % 2 == 1, pairs[at ^ 1], [*kept, outer, features]) if needs[at] else None)
        return None, None, in_features, *in_pairs
