"""Converts between the caller's arrays (NumPy, PyTorch or JAX) and the *working arrays* that results are computed on.

A working array is in float64. It is a NumPy array, or a PyTorch tensor on the CPU if any argument of the call needs a
gradient. Code on working arrays must therefore use only operations that both libraries have.
"""

import sys
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from .. import _inputs
from .._inputs import MASS_ROUNDING, Array, is_tensor, needs_gradient


class UnequalMasses(ValueError, AssertionError):
    """The error for a balanced problem whose two sides differ in total mass, so that no plan exists.

    It is also an `AssertionError`, because POT raises that type where it checks the masses.
    """


def is_jax(values: Any) -> bool:
    return isinstance(values, getattr(sys.modules.get("jax"), "Array", ()))


def is_absent(weights: Any) -> bool:
    """Returns whether `weights` is None or empty, both of which mean uniform weights in POT."""
    return weights is None or (weights.shape if type(weights) is np.ndarray else np.shape(weights))[:1] == (0,)


def host(values: Any, name: str = "an argument", keep_f32: bool = False) -> Array:
    """Returns `values` as a float64 NumPy array with no gradient. With `keep_f32`, float32 stays float32.

    `name` is what an error message calls the argument.
    """
    return _inputs.numbers(name, _inputs.detached(values) if is_tensor(values) else values, keep_f32)


def array_module(values: Any) -> Any:
    """Returns `torch`, `jax.numpy` or `numpy`, whichever has the functions (`log`, `where`, ...) for `values`."""
    return sys.modules["torch"] if is_tensor(values) else sys.modules["jax.numpy"] if is_jax(values) else np


def log_or_zero(values: Any) -> Any:
    """Returns log(x) where x > 0 and 0 elsewhere, so that x log x is 0 at x = 0 and has a finite gradient there."""
    return array_module(values).log(array_module(values).where(values > 0, values, 1.0))


def check_masses(a: Any, b: Any) -> None:
    """Raises `UnequalMasses` unless the weights `a` and `b` have the same sum, up to rounding.

    Matrices of weights are compared column by column.
    """
    masses = host(a).sum(0), host(b).sum(0)
    if np.any(np.abs(masses[0] - masses[1]) > MASS_ROUNDING * np.abs(masses[0])):
        raise UnequalMasses(
            f"a and b vector must have the same sum, not {masses[0]} and {masses[1]}; "
            "divide each by its sum, or use an unbalanced or a partial solver"
        )


class Library:
    """The array library (NumPy, PyTorch or JAX), device and float type of the arguments of one call.

    It converts the arguments to float64 *working arrays* to compute on, and converts the results back.

    Attributes:
        template: The first argument that is a PyTorch tensor or a JAX array, or None if the results are for NumPy.
        differentiates: Whether any argument needs a gradient, in which case working arrays are PyTorch tensors.
        type_name: The float type of the results, such as "float32". It is the widest among the arguments, unless
            `typed_as` is given.
    """

    def __init__(self, *arguments: Any, typed_as: Any = None, strengths: Sequence[Any] = ()) -> None:
        """Finds the results' array library and float type from a call's `arguments`, and ignores non-arrays.

        Args:
            typed_as: An array that alone decides the float type of the results.
            strengths: Parameters such as `reg` and `reg_m`, each one value or a sequence. One that needs a gradient
                makes the call differentiable and its results tensors. None of them affects the float type.
        """
        arrays = [array for array in arguments if hasattr(array, "dtype") and not is_absent(array)]
        learnt_strengths = [
            strength
            for given in strengths
            for strength in (given if isinstance(given, tuple | list) else [given])
            if needs_gradient(strength)
        ]
        self.template: Any = next(
            (array for array in (*arrays, *learnt_strengths) if is_tensor(array) or is_jax(array)), None
        )
        self.differentiates = bool(learnt_strengths) or any(map(needs_gradient, arrays))
        typed = [typed_as] if hasattr(typed_as, "dtype") else arrays
        floats = [array for array in typed if "float" in _inputs.type_name(array)]
        widest = max(floats, key=lambda array: array.dtype.itemsize, default=None)
        self.type_name = "float64" if widest is None else _inputs.type_name(widest)

    def to_working(self, values: Any, name: str = "an argument") -> Any:
        """Returns `values` as a working array: float64 NumPy, or a float64 CPU tensor if the call needs gradients."""
        if not self.differentiates:
            return host(values, name)
        torch = sys.modules["torch"]
        return values.to("cpu", torch.float64) if is_tensor(values) else torch.tensor(host(values, name))

    def weights(self, a: Any, b: Any, lengths: Sequence[int]) -> tuple[Any, Any]:
        """Returns the weights `a` and `b` as float64 arrays, checked against each side's number of points in `lengths`.

        Weights that are None or empty become uniform. Half-precision weights are rescaled to remove the rounding error
        of their sum.
        """
        given: list[Any] = [None if is_absent(side) else side for side in (a, b)]
        rescale_half_precision = _inputs.rescale_half_precision(
            [side.detach() if is_tensor(side) else side for side in given]
        )
        found = []
        for name, original, even, length in zip("ab", given, rescale_half_precision, lengths, strict=True):
            weights = self.to_working(np.full(length, 1 / max(length, 1)) if original is None else original, name)
            if weights.ndim == 0 or len(weights) != length:
                raise ValueError(
                    f"{name}: needs a weight for each of {length} points, but has the shape {tuple(weights.shape)}"
                )
            mass = 0 if even is original else host(weights).sum()
            found.append(weights * (host(even).sum() / mass) if mass else weights)
        return found[0], found[1]

    def attach(
        self,
        value: Any,
        inputs: Sequence[Any],
        pullback: Callable[[Array], Sequence[Any]],
        smooth: Callable[..., Any] | None = None,
    ) -> Any:
        """Returns `value` as a tensor that autograd treats as a function of `inputs`, if the call needs gradients.

        Otherwise it is a NumPy array. `pullback` maps the gradient in `value` to the gradient in each input. `smooth`
        recomputes `value` from the inputs by differentiable operations, for higher derivatives. Without `smooth`, a
        second derivative raises.
        """
        if not self.differentiates:
            return np.asarray(value, np.float64)
        from .._autograd import attach

        return attach(value, inputs, pullback, smooth=smooth)

    def without_derivative(self, value: Any, inputs: Sequence[Any], what: str) -> Any:
        """Returns `value`, marked so that backpropagating to any of `inputs` raises NotImplementedError.

        It guards a formula that leaves out its dependence on `inputs`, and so would silently give a wrong gradient.
        `what` describes that gradient in the error message.
        """

        def pullback(_: Array) -> NoReturn:
            raise NotImplementedError(f"ferrot.pot has no gradient of {what}; detach the tensors concerned")

        return value + self.attach(0.0, inputs, pullback)

    def once_differentiable(self, value: Any, inputs: Sequence[Any]) -> Any:
        """Returns `value`, marked so that a second derivative in `inputs` raises NotImplementedError.

        It guards a formula of which only the first derivatives are correct.
        """
        return value + self.attach(0.0, inputs, lambda _: [np.zeros(np.shape(array)) for array in inputs])

    def out(self, values: Any) -> Any:
        """Converts a result, computed in NumPy or PyTorch, to the caller's array library, device and float type."""
        if is_tensor(self.template):
            torch = sys.modules["torch"]
            tensor = values if is_tensor(values) else torch.as_tensor(np.require(values, requirements=["C", "W"]))
            return tensor.to(self.template.device, getattr(torch, self.type_name))
        if self.template is not None:
            return array_module(self.template).asarray(values, self.type_name)
        return np.asarray(values, self.type_name)[()]

    def stacked(self, values: Sequence[Any], axis: int = 0) -> Any:
        """Stacks computed arrays along `axis`, and converts the result to the caller's array library and float type."""
        return self.out(array_module(values[0]).stack(list(values), axis))

    def sparse(self, masses: Array, rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
        """Returns the sparse (COO) matrix with `masses` at `rows` and `columns`, for SciPy or PyTorch.

        A caller that uses JAX gets a dense matrix, as it does from POT.
        """
        if is_tensor(self.template):
            torch = sys.modules["torch"]
            indices = torch.as_tensor(np.stack([rows, columns]), device=self.template.device)
            return torch.sparse_coo_tensor(indices, self.out(masses), shape, check_invariants=True)
        from scipy.sparse import coo_matrix

        matrix = coo_matrix((masses, (rows, columns)), shape)
        return matrix.astype(self.type_name) if self.template is None else self.out(matrix.toarray())
