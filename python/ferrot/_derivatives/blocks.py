"""Evaluates a function of all pairs of two clouds one block of rows at a time, so that memory stays linear.

Each backward pass recomputes its blocks, as in gradient checkpointing, and is itself blocked. So derivatives of any
order take linear memory too.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .implicit import saved_tensors, vjp

# When a function of all pairs of points is differentiated a block of rows at a time, the number of entries in one
# block's intermediate array: 2 MiB. A second derivative keeps a few dozen such arrays.
BLOCK_ENTRIES = 2**18


@dataclass(frozen=True)
class _BlockFunction:
    """A function to evaluate on one block of rows at a time, and how to split its inputs and join its outputs.

    Attributes:
        height: The number of rows in a block.
        inputs_by_row: For each input, True if it is split by rows, and False if every block gets all of it.
        outputs_by_row: For each output, True if the blocks' results are concatenated, and False if they are summed.
    """

    function: Callable[..., Sequence[Tensor]]
    height: int
    inputs_by_row: Sequence[bool]
    outputs_by_row: Sequence[bool]


class _InBlocks(torch.autograd.Function):
    """An autograd function that evaluates a function one block of rows at a time, and keeps no intermediate arrays.

    Its backward pass is another `_InBlocks`, of the function's vector-Jacobian product.
    """

    @staticmethod
    def forward(blocked: _BlockFunction, *inputs: Tensor) -> tuple[Tensor, ...]:
        length, outputs = len(inputs[blocked.inputs_by_row.index(True)]), []
        for first in range(0, length, blocked.height):
            rows = slice(first, first + blocked.height)
            cut = zip(inputs, blocked.inputs_by_row, strict=True)
            parts = blocked.function(*((item[rows] if by_row else item).detach() for item, by_row in cut))
            for at, (part, by_row) in enumerate(zip(parts, blocked.outputs_by_row, strict=True)):
                if first == 0:
                    outputs.append(part.new_zeros((length, *part.shape[1:]) if by_row else part.shape))
                outputs[at][rows if by_row else ...] += part
        return tuple(outputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        ctx.blocked = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, *grad_outputs: Tensor) -> tuple[Tensor | None, ...]:
        blocked, needs = ctx.blocked, ctx.needs_input_grad[1:]

        def gradients(*arguments: Tensor) -> tuple[Tensor, ...]:
            found = vjp(blocked.function, arguments[: len(needs)], needs, arguments[len(needs) :])
            return tuple(item for item in found if item is not None)

        by_row = [item for item, is_needed in zip(blocked.inputs_by_row, needs, strict=True) if is_needed]
        backward = _BlockFunction(gradients, blocked.height, [*blocked.inputs_by_row, *blocked.outputs_by_row], by_row)
        found = iter(_InBlocks.apply(backward, *saved_tensors(ctx), *grad_outputs))
        return None, *(next(found) if is_needed else None for is_needed in needs)


def by_rows(function: Callable[..., Tensor], rows: Sequence[Tensor], shared: Sequence[Tensor], width: int) -> Tensor:
    """Returns `function(*rows, *shared)`, computed one block of rows at a time and differentiable to any order.

    Row i of the result must depend only on row i of each tensor in `rows`, and on `shared`. `width` is the number of
    intermediate values that one row needs, which sets the size of a block.
    """
    inputs_by_row = [True] * len(rows) + [False] * len(shared)
    blocked = _BlockFunction(
        lambda *tensors: (function(*tensors),), math.ceil(BLOCK_ENTRIES / width), inputs_by_row, [True]
    )
    return _InBlocks.apply(blocked, *rows, *shared)[0]
