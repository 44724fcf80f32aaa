"""Functions of all pairs of two clouds, and their derivatives of any order, a block of rows at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .implicit import pulled_back, saved

# The numbers in one block's array. A second derivative keeps a few dozen such arrays.
BLOCK_NUMBERS = 2**18


@dataclass(frozen=True)
class _Blocked:
    """A function of a block.

    An input or an output is either cut by rows, or else shared by the blocks and summed over them.
    """

    function: Callable[..., Sequence[Tensor]]
    height: int
    inputs_by_row: Sequence[bool]
    outputs_by_row: Sequence[bool]


class _InBlocks(torch.autograd.Function):
    @staticmethod
    def forward(blocked: _Blocked, *inputs: Tensor) -> tuple[Tensor, ...]:
        length, outputs = len(inputs[blocked.inputs_by_row.index(True)]), []
        for first in range(0, length, blocked.height):
            rows = slice(first, first + blocked.height)
            cut = zip(inputs, blocked.inputs_by_row, strict=True)
            parts = blocked.function(*((own[rows] if by_row else own).detach() for own, by_row in cut))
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
    def backward(ctx: Any, *outers: Tensor) -> tuple[Tensor | None, ...]:
        blocked, needs = ctx.blocked, ctx.needs_input_grad[1:]

        def gradients(*arguments: Tensor) -> tuple[Tensor, ...]:
            found = pulled_back(blocked.function, arguments[: len(needs)], needs, arguments[len(needs) :])
            return tuple(own for own in found if own is not None)

        by_row = [own for own, is_needed in zip(blocked.inputs_by_row, needs, strict=True) if is_needed]
        backward = _Blocked(gradients, blocked.height, [*blocked.inputs_by_row, *blocked.outputs_by_row], by_row)
        found = iter(_InBlocks.apply(backward, *saved(ctx), *outers))
        return None, *(next(found) if is_needed else None for is_needed in needs)


def by_rows(function: Callable[..., Tensor], rows: Sequence[Tensor], shared: Sequence[Tensor], width: int) -> Tensor:
    """`function(*rows, *shared)`, each of whose rows depends on that row of `rows` alone, and takes `width` numbers on
    the way.
    """
    inputs_by_row = [True] * len(rows) + [False] * len(shared)
    blocked = _Blocked(lambda *own: (function(*own),), math.ceil(BLOCK_NUMBERS / width), inputs_by_row, [True])
    return _InBlocks.apply(blocked, *rows, *shared)[0]
