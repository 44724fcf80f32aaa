"""Implicit differentiation of a stationary point.

Where the gradient of objective(z, p) in z is 0, a change of the parameters p moves z by the dz for which -H dz is that
gradient's change at a fixed z. H is the Hessian in z. Each backward pass below is made of differentiable steps, so
derivatives of any order follow.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor


class Stationary(Protocol):
    def objective(self, point: Tensor, *parameters: Tensor) -> Tensor: ...

    def solve(self, gradient: Tensor, point: Tensor, *parameters: Tensor) -> Tensor:
        """The x for which -H x = gradient. It need not be differentiable."""


def saved(ctx: Any) -> list[Any]:
    """A backward pass's saved tensors.

    A view sheds the wrappers of finished `torch.func` calls, which a `Function` cannot take.
    """
    return [None if own is None else own.view_as(own) for own in ctx.saved_tensors]


def pulled_back(
    function: Callable[..., Any], arguments: Sequence[Any], needs: Sequence[bool], outer: Any
) -> list[Tensor | None]:
    """From the gradient `outer` in a function's result, those in the `arguments` that need one, each with the others
    held.
    """
    wanted = [at for at, is_needed in enumerate(needs) if is_needed]
    if not wanted:
        return [None] * len(arguments)

    def of_wanted(*variables: Tensor) -> Any:
        changed = dict(zip(wanted, variables, strict=True))
        return function(*(changed.get(at, own) for at, own in enumerate(arguments)))

    variables = [arguments[at] for at in wanted]
    # Inside a transformation of `torch.func` only its own vjp works. Elsewhere, that would first import PyTorch's
    # compiler.
    if torch._C._are_functorch_transforms_active():
        gradients = iter(torch.func.vjp(of_wanted, *variables)[1](outer))
    else:
        gradients = iter(_by_autograd(of_wanted, variables, outer))
    return [next(gradients) if is_needed else None for is_needed in needs]


def _by_autograd(function: Callable[..., Any], arguments: Sequence[Tensor], outer: Any) -> Sequence[Tensor]:
    is_recorded = torch.is_grad_enabled()
    with torch.enable_grad():
        # Each view is a variable of its own, which nothing that is held depends on.
        variables = [
            own.view_as(own) if is_recorded and own.requires_grad else own.detach().requires_grad_()
            for own in arguments
        ]
        results = function(*variables)
        pairs = zip(results, outer, strict=True) if isinstance(results, tuple) else [(results, outer)]
        total: Any = sum((result * weights).sum() for result, weights in pairs)
        if not total.requires_grad:
            return [torch.zeros_like(own) for own in variables]
        return tuple(
            torch.autograd.grad(total, variables, retain_graph=True, create_graph=is_recorded, materialize_grads=True)
        )


def _gradient(problem: Stationary, point: Tensor, *parameters: Tensor) -> Any:
    """The objective's, in the point."""
    needs = [True] + [False] * len(parameters)
    return pulled_back(problem.objective, (point, *parameters), needs, point.new_ones(()))[0]


class _Solved(torch.autograd.Function):
    """`Stationary.solve`, as a function of its arguments."""

    @staticmethod
    def forward(problem: Stationary, gradient: Tensor, *arguments: Tensor) -> Tensor:
        return problem.solve(gradient, *arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
        ctx.problem = inputs[0]
        ctx.save_for_backward(output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        solution, *arguments = saved(ctx)
        adjoint = _Solved.apply(ctx.problem, outer, *arguments)

        def hessian_product(*arguments: Tensor) -> Any:
            needs = [True] + [False] * (len(arguments) - 1)
            return pulled_back(partial(_gradient, ctx.problem), arguments, needs, solution)[0]

        return None, adjoint, *pulled_back(hessian_product, arguments, ctx.needs_input_grad[2:], adjoint)


class _Point(torch.autograd.Function):
    @staticmethod
    def forward(problem: Stationary, found: Tensor, *parameters: Tensor) -> Tensor:
        return found.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
        ctx.problem = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, outer: Tensor | None) -> tuple[Tensor | None, ...]:
        if outer is None:
            return (None,) * len(ctx.needs_input_grad)
        point, *parameters = saved(ctx)
        adjoint = _Solved.apply(ctx.problem, outer, point, *parameters)
        return (
            None,
            None,
            *pulled_back(partial(_gradient, ctx.problem, point), parameters, ctx.needs_input_grad[2:], adjoint),
        )


class _Value(torch.autograd.Function):
    """By the envelope theorem, its first derivative takes no linear solve."""

    @staticmethod
    def forward(problem: Stationary, value: float, *arguments: Tensor) -> Tensor:
        return torch.tensor(value, dtype=torch.float64)

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
        ctx.problem = inputs[0]
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        needs = (False, *ctx.needs_input_grad[3:])
        return None, None, *pulled_back(ctx.problem.objective, saved(ctx), needs, outer)


def stationary_point(problem: Stationary, found: Tensor, parameters: Sequence[Tensor]) -> Tensor:
    """The point that a solver has `found`, as a function of the parameters."""
    return _Point.apply(problem, found, *parameters)


def stationary_value(problem: Stationary, value: float, point: Tensor, parameters: Sequence[Tensor]) -> Tensor:
    """The objective's known `value` at a `stationary_point`, as a function of the parameters."""
    return _Value.apply(problem, value, point, *parameters)
