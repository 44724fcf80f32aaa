"""Joins numbers that a solver found to PyTorch's graph."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._inputs import Array, needs_gradient

# Takes the gradient in an output to those in its inputs.
Pullback = Callable[[Array], Sequence[Any]]


class _Attached(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, pullback: Pullback, *inputs: Any) -> Tensor:
        ctx.pullback = pullback
        ctx.layouts = [(own.shape, own.dtype, own.device) if isinstance(own, Tensor) else None for own in inputs]
        return value.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        found: list[Tensor | None] = [None, None]
        gradients = ctx.pullback(outer.to("cpu", torch.float64).numpy())
        for gradient, layout, needed in zip(gradients, ctx.layouts, ctx.needs_input_grad[2:], strict=True):
            if gradient is None or not needed:
                found.append(None)
            else:
                shape, dtype, device = layout
                found.append(torch.as_tensor(np.asarray(gradient)).to(device, dtype).reshape(shape))
        return tuple(found)


def attach(value: Any, inputs: Sequence[Any], pullback: Pullback, like: Tensor | None = None) -> Tensor:
    """`value` as a function of `inputs`, with the device and the float type of `like`, or else in float64."""
    tensor = torch.as_tensor(np.asarray(value, np.float64))
    if like is not None:
        tensor = tensor.to(like.device, like.dtype if like.is_floating_point() else torch.get_default_dtype())
    return _Attached.apply(tensor, pullback, *inputs) if any(map(needs_gradient, inputs)) else tensor
