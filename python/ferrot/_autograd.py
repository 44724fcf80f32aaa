"""Joins numbers that a solver found to PyTorch's graph."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ._inputs import Array, needs_gradient

# Takes the gradient in an output to those in its inputs.
Pullback = Callable[[Array], Sequence[Any]]

INFINITE_GRADIENT = (
    "gradient: it is infinite, as it can be in a weight of 0 under the counting entropy or on a free side; "
    "remove the points that have no mass, or detach the weights"
)


class _Gradient(torch.autograd.Function):
    """A first derivative, as a function of all that it depends on, so that differentiating it again raises."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *dependencies: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> NoReturn:
        raise NotImplementedError("ferrot gives first derivatives only, and this is a second derivative of its result")


class _Attached(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, pullback: Pullback, *inputs: Any) -> Tensor:
        ctx.pullback = pullback
        ctx.variables = [own if isinstance(own, Tensor) and own.requires_grad else None for own in inputs]
        return value.clone()

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        outer_array = outer.detach().to("cpu", torch.float64).numpy()
        dependencies = [outer, *(own for own in ctx.variables if own is not None)]

        def as_tensor(gradient: Any, variable: Tensor | None) -> Tensor | None:
            if gradient is None or variable is None:
                return None
            if not np.isfinite(gradient).all() and np.isfinite(outer_array).all():
                raise ValueError(INFINITE_GRADIENT)
            tensor = torch.as_tensor(np.asarray(gradient)).to(variable.device, variable.dtype).reshape(variable.shape)
            # PyTorch records a backward pass only under `create_graph=True`.
            return _Gradient.apply(tensor, *dependencies) if torch.is_grad_enabled() else tensor

        with np.errstate(invalid="ignore", over="ignore"):
            gradients = ctx.pullback(outer_array)
        return None, None, *(as_tensor(*pair) for pair in zip(gradients, ctx.variables, strict=True))


def attach(value: Any, inputs: Sequence[Any], pullback: Pullback, like: Tensor | None = None) -> Tensor:
    """`value` as a function of `inputs`, with the device and the float type of `like`, or else in float64."""
    tensor = torch.as_tensor(np.asarray(value, np.float64))
    if like is not None:
        tensor = tensor.to(like.device, like.dtype if like.is_floating_point() else torch.get_default_dtype())
    return _Attached.apply(tensor, pullback, *inputs) if any(map(needs_gradient, inputs)) else tensor
