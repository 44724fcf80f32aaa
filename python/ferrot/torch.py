"""Transport losses for PyTorch, differentiable once in the points and the weights.

Tensors go to the solver through the host's memory, and gradients come back to each tensor's own device.
"""

from typing import Any

import torch
from torch import Tensor

from . import _inputs
from ._inputs import Unbalanced
from ._losses import evaluate
from ._transport import of_points

__all__ = ["entropic_ot", "sinkhorn_divergence"]


class _Loss(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, settings: dict[str, Any], *inputs: Tensor | None) -> Tensor:
        host: list[Any] = [None if tensor is None else tensor.detach().to("cpu", torch.float64) for tensor in inputs]
        problem = of_points(host[0], host[1], host[2], host[3], settings["metric"])
        problem, _ = _inputs.penalised(problem, settings["reg"], settings["penalties"], None)
        result = evaluate(problem, settings["loss"], settings["gradients"], _inputs.solver(**settings["options"]))
        arrays = (*(result.grad_points or (None, None)), *(result.grad_weights or (None, None)))
        ctx.gradients = [
            torch.from_numpy(array).to(tensor).reshape(tensor.shape)
            if tensor is not None and array is not None and needed
            else None
            for array, tensor, needed in zip(arrays, inputs, ctx.needs_input_grad[1:], strict=True)
        ]
        return torch.tensor(result.value, dtype=settings["dtype"], device=settings["device"])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        return None, *(None if gradient is None else outer.to(gradient) * gradient for gradient in ctx.gradients)


def _apply(
    loss: str, inputs: tuple[Any, ...], metric: str, reg: float, penalties: Any, options: dict[str, Any]
) -> Tensor:
    if reg is None:
        raise ValueError("reg: a loss needs a fixed value")
    tensors = [None if values is None else torch.as_tensor(values) for values in inputs]
    first = torch.as_tensor(inputs[0])
    if first.dtype == torch.float64 and options.get("backend") != "gpu":
        options = {"precision": "f64", **options}
    wanted = torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in tensors)
    dtype = first.dtype if first.is_floating_point() else torch.get_default_dtype()
    settings = {"loss": loss, "metric": metric, "reg": reg, "penalties": penalties, "options": options}
    value: Tensor = _Loss.apply({**settings, "gradients": wanted, "dtype": dtype, "device": first.device}, *tensors)
    return value


def sinkhorn_divergence(
    X_a: Tensor,
    X_b: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    metric: str = "sqeuclidean",
    *,
    reg: float,
    unbalanced: Unbalanced = None,
    unbalanced_type: str = "KL",
    **options: Any,
) -> Tensor:
    """`ferrot.sinkhorn_divergence`, as a scalar tensor. With float64 points it computes in f64.

    A balanced problem needs equal masses, so weights that are learnt should come from a softmax.
    """
    return _apply("divergence", (X_a, X_b, a, b), metric, reg, _inputs.penalties(unbalanced, unbalanced_type), options)


def entropic_ot(
    X_a: Tensor,
    X_b: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    metric: str = "sqeuclidean",
    *,
    reg: float,
    unbalanced: Unbalanced = None,
    unbalanced_type: str = "KL",
    **options: Any,
) -> Tensor:
    """The `value` of `ferrot.solve_sample`, as a scalar tensor. It is not 0 from a measure to itself."""
    return _apply("transport", (X_a, X_b, a, b), metric, reg, _inputs.penalties(unbalanced, unbalanced_type), options)
