"""Joins numbers that a solver found to PyTorch's graph, with a first derivative that is already known."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._derivatives.implicit import pulled_back, saved
from ._inputs import Array, detached, is_tensor, needs_gradient

# Takes the gradient in an output to those in its inputs.
Pullback = Callable[[Array], Sequence[Any]]

INFINITE_GRADIENT = (
    "gradient: it is infinite, as it can be in a weight of 0 under the counting entropy or on a free side; "
    "remove the points that have no mass, or detach the weights"
)


@dataclass(frozen=True)
class _Rules:
    """How to differentiate one output.

    Attributes:
        smooth: Computes the output from the inputs by differentiable steps, for the derivatives past the first.
        layouts: The shape, the device and the type of each input that is a tensor.
    """

    pullback: Pullback
    smooth: Callable[..., Tensor] | None
    layouts: Sequence[Any]

    def gradients(self, outer: Tensor, needs: Sequence[bool]) -> tuple[Tensor, ...]:
        """Those in the inputs that need one."""
        outer_array = np.asarray(detached(outer), np.float64)
        with np.errstate(invalid="ignore", over="ignore"):
            gradients = self.pullback(outer_array)
        found = []
        for gradient, layout, is_needed in zip(gradients, self.layouts, needs, strict=True):
            if is_needed:
                if not np.isfinite(gradient).all() and np.isfinite(outer_array).all():
                    raise ValueError(INFINITE_GRADIENT)
                found.append(torch.as_tensor(np.asarray(gradient)).to(*layout[1:]).reshape(layout[0]))
        return tuple(found)


class _Gradients(torch.autograd.Function):
    """The first derivatives, as a function of all that they depend on."""

    @staticmethod
    def forward(rules: _Rules, needs: Sequence[bool], outer: Tensor, *inputs: Tensor | None) -> tuple[Tensor, ...]:
        return rules.gradients(outer, needs)

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        ctx.rules, ctx.needs = inputs[:2]
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, *outers: Tensor) -> tuple[Tensor | None, ...]:
        if (smooth := ctx.rules.smooth) is None:
            raise NotImplementedError(
                "ferrot has no second derivative of this result; it has those of entropic transport, at a reg above 0"
            )

        def gradients(outer: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
            found = pulled_back(lambda *own: smooth(*own).to(outer), inputs, ctx.needs, outer)
            return tuple(own for own in found if own is not None)

        return None, None, *pulled_back(gradients, saved(ctx), ctx.needs_input_grad[2:], outers)


class _Attached(torch.autograd.Function):
    @staticmethod
    def forward(value: Tensor, rules: _Rules, *inputs: Tensor | None) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
        ctx.rules = inputs[1]
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        needs = ctx.needs_input_grad[2:]
        # PyTorch records a backward pass only under `create_graph=True`. Otherwise the inputs may have changed since.
        if torch.is_grad_enabled():
            gradients = iter(_Gradients.apply(ctx.rules, needs, outer, *saved(ctx)))
        else:
            gradients = iter(ctx.rules.gradients(outer, needs))
        return None, None, *(next(gradients) if is_needed else None for is_needed in needs)


def shaped_like(values: Tensor, like: Tensor) -> Tensor:
    """`values` on the device and in the float type of `like`."""
    return values.to(like.device, like.dtype if like.is_floating_point() else torch.get_default_dtype())


def attach(
    value: Any,
    inputs: Sequence[Any],
    pullback: Pullback,
    like: Tensor | None = None,
    smooth: Callable[..., Tensor] | None = None,
) -> Tensor:
    """`value` as a function of `inputs`, with the device and the float type of `like`, or else in float64.

    A second derivative is that of `smooth`, a function of the inputs that are tensors with None for the others. Without
    it, one raises.
    """
    tensor = torch.as_tensor(np.asarray(value, np.float64))
    tensor = tensor if like is None else shaped_like(tensor, like)
    if not any(map(needs_gradient, inputs)):
        return tensor
    tensors = [own if is_tensor(own) else None for own in inputs]
    layouts = [None if own is None else (own.shape, own.device, own.dtype) for own in tensors]
    return _Attached.apply(tensor, _Rules(pullback, smooth, layouts), *tensors)
