"""Implicit differentiation of a stationary point, by the implicit function theorem.

Let z(p) solve G(z, p) = 0, where G is the gradient of objective(z, p) in z, and let H be the Hessian in z. Then

    -H dz = (dG/dp) dp

so a backward pass solves `-H adjoint = grad_output` and returns `adjoint^T (dG/dp)`. Each backward pass is built from
differentiable operations, which gives derivatives of any order.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor


class StationaryProblem(Protocol):
    """The interface that implicit differentiation needs: an objective, and a linear solver for its Hessian.

    `point` is the vector of unknowns in which the objective is stationary, and `parameters` are the inputs with respect
    to which that stationary point is differentiated.
    """

    def objective(self, point: Tensor, *parameters: Tensor) -> Tensor: ...

    def solve(self, gradient: Tensor, point: Tensor, *parameters: Tensor) -> Tensor:
        """Returns the x for which `-H x = gradient`, where H is the objective's Hessian with respect to `point`.

        The computation need not be differentiable.
        """


def saved_tensors(ctx: Any) -> list[Any]:
    """Returns the tensors that an autograd `Function` saved for its backward pass, each as a view of itself.

    Taking a view removes the wrappers left by finished `torch.func` transforms, which a `Function` cannot accept.
    """
    return [None if tensor is None else tensor.view_as(tensor) for tensor in ctx.saved_tensors]


def vjp(
    function: Callable[..., Any], arguments: Sequence[Any], needs: Sequence[bool], grad_output: Any
) -> list[Tensor | None]:
    """Returns the vector-Jacobian product of `function` at `arguments` with `grad_output`.

    The list has the partial gradient for each argument that is flagged in `needs`, with the other arguments held
    constant, and None for the rest.
    """
    wanted = [at for at, is_needed in enumerate(needs) if is_needed]
    if not wanted:
        return [None] * len(arguments)

    def of_wanted(*variables: Tensor) -> Any:
        changed = dict(zip(wanted, variables, strict=True))
        return function(*(changed.get(at, argument) for at, argument in enumerate(arguments)))

    variables = [arguments[at] for at in wanted]
    # Inside a `torch.func` transform, only `torch.func.vjp` works. Elsewhere plain autograd is used, because
    # `torch.func.vjp` would first import PyTorch's compiler.
    if torch._C._are_functorch_transforms_active():
        gradients = iter(torch.func.vjp(of_wanted, *variables)[1](grad_output))
    else:
        gradients = iter(_by_autograd(of_wanted, variables, grad_output))
    return [next(gradients) if is_needed else None for is_needed in needs]


def _by_autograd(function: Callable[..., Any], arguments: Sequence[Tensor], grad_output: Any) -> Sequence[Tensor]:
    """Returns the vector-Jacobian product of `function` by `torch.autograd.grad`, differentiably if grad mode is on."""
    is_recorded = torch.is_grad_enabled()
    with torch.enable_grad():
        # Differentiate with respect to a fresh view of each argument. No other tensor depends on that view, so the
        # result is a partial derivative even if the arguments depend on each other.
        variables = [
            tensor.view_as(tensor) if is_recorded and tensor.requires_grad else tensor.detach().requires_grad_()
            for tensor in arguments
        ]
        results = function(*variables)
        pairs = zip(results, grad_output, strict=True) if isinstance(results, tuple) else [(results, grad_output)]
        total: Any = sum((result * weights).sum() for result, weights in pairs)
        if not total.requires_grad:
            return [torch.zeros_like(tensor) for tensor in variables]
        return tuple(
            torch.autograd.grad(total, variables, retain_graph=True, create_graph=is_recorded, materialize_grads=True)
        )


def _gradient(problem: StationaryProblem, point: Tensor, *parameters: Tensor) -> Any:
    """Returns the gradient of the problem's objective with respect to `point`, as a differentiable tensor."""
    needs = [True] + [False] * len(parameters)
    return vjp(problem.objective, (point, *parameters), needs, point.new_ones(()))[0]


class _LinearSolve(torch.autograd.Function):
    """The solution x of `-H x = gradient` as an autograd function of `gradient`, the point and the parameters.

    H is the objective's Hessian. It is symmetric, so the backward pass is another solve with the same matrix.
    """

    @staticmethod
    def forward(problem: StationaryProblem, gradient: Tensor, *arguments: Tensor) -> Tensor:
        return problem.solve(gradient, *arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
        ctx.problem = inputs[0]
        ctx.save_for_backward(output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        solution, *arguments = saved_tensors(ctx)
        adjoint = _LinearSolve.apply(ctx.problem, grad_output, *arguments)

        def hessian_product(*arguments: Tensor) -> Any:
            needs = [True] + [False] * (len(arguments) - 1)
            return vjp(partial(_gradient, ctx.problem), arguments, needs, solution)[0]

        return None, adjoint, *vjp(hessian_product, arguments, ctx.needs_input_grad[2:], adjoint)


class _StationaryPoint(torch.autograd.Function):
    """An autograd function that returns a known stationary point, with implicit derivatives in the parameters."""

    @staticmethod
    def forward(problem: StationaryProblem, found: Tensor, *parameters: Tensor) -> Tensor:
        return found.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
        ctx.problem = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad_output is None:
            return (None,) * len(ctx.needs_input_grad)
        point, *parameters = saved_tensors(ctx)
        adjoint = _LinearSolve.apply(ctx.problem, grad_output, point, *parameters)
        return (
            None,
            None,
            *vjp(partial(_gradient, ctx.problem, point), parameters, ctx.needs_input_grad[2:], adjoint),
        )


class _StationaryValue(torch.autograd.Function):
    """An autograd function that returns the objective's known value at a stationary point.

    By the envelope theorem, its first derivative is the objective's partial derivative in the parameters, which needs
    no linear solve.
    """

    @staticmethod
    def forward(problem: StationaryProblem, value: float, *arguments: Tensor) -> Tensor:
        return torch.tensor(value, dtype=torch.float64)

    @staticmethod
    def setup_context(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
        ctx.problem = inputs[0]
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        needs = (False, *ctx.needs_input_grad[3:])
        return None, None, *vjp(ctx.problem.objective, saved_tensors(ctx), needs, grad_output)


def stationary_point(problem: StationaryProblem, found: Tensor, parameters: Sequence[Tensor]) -> Tensor:
    """Returns the stationary point that a solver has `found`, as a differentiable function of `parameters`."""
    return _StationaryPoint.apply(problem, found, *parameters)


def stationary_value(problem: StationaryProblem, value: float, point: Tensor, parameters: Sequence[Tensor]) -> Tensor:
    """Returns the objective's known `value` at its stationary point, as a differentiable function of `parameters`.

    `point` must be the result of `stationary_point`, through which the higher derivatives flow.
    """
    return _StationaryValue.apply(problem, value, point, *parameters)
