"""Attaches a solver's output to PyTorch's autograd graph, given its first derivative as a NumPy function.

Higher derivatives come from an optional `smooth` function, which recomputes the output by differentiable operations.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._derivatives.implicit import saved_tensors, vjp
from ._inputs import Array, detached, is_tensor, needs_gradient

# A vector-Jacobian product: it maps the gradient with respect to an output to the gradient with respect to each input.
Pullback = Callable[[Array], Sequence[Any]]

INFINITE_GRADIENT = (
    "gradient: it is infinite, as it can be in a weight of 0 under the counting entropy or on a free side; "
    "remove the points that have no mass, or detach the weights"
)


@dataclass(frozen=True)
class _BackwardRules:
    """The information that the backward pass needs to differentiate one solver output.

    Attributes:
        pullback: Maps the gradient with respect to the output to the gradient with respect to each input, in NumPy.
        smooth: Recomputes the output from the inputs by differentiable operations, for second and higher derivatives.
            None if the output has only first derivatives.
        layouts: The shape, device and dtype of each input, or None for an input that is not a tensor.
    """

    pullback: Pullback
    smooth: Callable[..., Tensor] | None
    layouts: Sequence[Any]

    def gradients(self, grad_output: Tensor, needs: Sequence[bool]) -> tuple[Tensor, ...]:
        """Returns the gradient with respect to each input flagged in `needs`, in that input's shape, device and dtype.

        Raises ValueError if a gradient is not finite although `grad_output` is.
        """
        grad_array = np.asarray(detached(grad_output), np.float64)
        with np.errstate(invalid="ignore", over="ignore"):
            gradients = self.pullback(grad_array)
        found = []
        for gradient, layout, is_needed in zip(gradients, self.layouts, needs, strict=True):
            if is_needed:
                if not np.isfinite(gradient).all() and np.isfinite(grad_array).all():
                    raise ValueError(INFINITE_GRADIENT)
                found.append(torch.as_tensor(np.asarray(gradient)).to(*layout[1:]).reshape(layout[0]))
        return tuple(found)


class _Gradients(torch.autograd.Function):
    """The first derivatives of a solver output, as an autograd function that can be differentiated again.

    The forward pass gets them in NumPy from `rules.pullback`. The backward pass twice differentiates `rules.smooth`,
    which recomputes the output in PyTorch.
    """

    @staticmethod
    def forward(
        rules: _BackwardRules, needs: Sequence[bool], grad_output: Tensor, *inputs: Tensor | None
    ) -> tuple[Tensor, ...]:
        return rules.gradients(grad_output, needs)

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        ctx.rules, ctx.needs = inputs[:2]
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, *grad_outputs: Tensor) -> tuple[Tensor | None, ...]:
        if (smooth := ctx.rules.smooth) is None:
            raise NotImplementedError(
                "ferrot has no second derivative of this result; it has those of entropic transport, at a reg above 0"
            )

        def gradients(grad_output: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
            found = vjp(lambda *item: smooth(*item).to(grad_output), inputs, ctx.needs, grad_output)
            return tuple(item for item in found if item is not None)

        return None, None, *vjp(gradients, saved_tensors(ctx), ctx.needs_input_grad[2:], grad_outputs)


class _Attached(torch.autograd.Function):
    """An autograd function that returns a solver's precomputed output, with derivatives from a `_BackwardRules`."""

    @staticmethod
    def forward(value: Tensor, rules: _BackwardRules, *inputs: Tensor | None) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
        ctx.rules = inputs[1]
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        needs = ctx.needs_input_grad[2:]
        # Grad mode is on in a backward pass only under `create_graph=True`. Otherwise the saved inputs are not read,
        # because they may have been modified in place since the forward pass.
        if torch.is_grad_enabled():
            gradients = iter(_Gradients.apply(ctx.rules, needs, grad_output, *saved_tensors(ctx)))
        else:
            gradients = iter(ctx.rules.gradients(grad_output, needs))
        return None, None, *(next(gradients) if is_needed else None for is_needed in needs)


def shaped_like(values: Tensor, like: Tensor) -> Tensor:
    """Returns `values` on the device and in the dtype of `like`, or in the default dtype if `like` is not a float."""
    return values.to(like.device, like.dtype if like.is_floating_point() else torch.get_default_dtype())


def attach(
    value: Any,
    inputs: Sequence[Any],
    pullback: Pullback,
    like: Tensor | None = None,
    smooth: Callable[..., Tensor] | None = None,
) -> Tensor:
    """Returns the precomputed `value` as a tensor that autograd treats as a function of `inputs`.

    Args:
        pullback: Maps the gradient with respect to `value` to the gradient with respect to each of `inputs`.
        like: The tensor whose device and float dtype the result takes. By default it is float64 on the CPU.
        smooth: Recomputes `value` in PyTorch, for second and higher derivatives. It is called with `inputs`, with None
            in place of those that are not tensors. Without it, a second derivative raises NotImplementedError.
    """
    tensor = torch.as_tensor(np.asarray(value, np.float64))
    tensor = tensor if like is None else shaped_like(tensor, like)
    if not any(map(needs_gradient, inputs)):
        return tensor
    tensors = [item if is_tensor(item) else None for item in inputs]
    layouts = [None if item is None else (item.shape, item.device, item.dtype) for item in tensors]
    return _Attached.apply(tensor, _BackwardRules(pullback, smooth, layouts), *tensors)
