"""Arrays in the caller's library, and the float64 *working arrays* that results are computed on.

Those are NumPy's, or tensors on the CPU if an argument needs a gradient. Formulas on them use what both have.
"""

import sys
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from .. import _inputs
from .._inputs import MASS_ROUNDING, Array, is_tensor, needs_gradient


class UnequalMasses(ValueError, AssertionError):
    """No balanced plan exists. POT raises `AssertionError` where it checks."""


def is_jax(values: Any) -> bool:
    return isinstance(values, getattr(sys.modules.get("jax"), "Array", ()))


def is_absent(weights: Any) -> bool:
    """POT takes an empty list for uniform weights."""
    return weights is None or (weights.shape if type(weights) is np.ndarray else np.shape(weights))[:1] == (0,)


def host(values: Any, name: str = "an argument", keep_f32: bool = False) -> Array:
    return _inputs.numbers(name, _inputs.detached(values) if is_tensor(values) else values, keep_f32)


def functions(values: Any) -> Any:
    """The module with `log`, `where` and the like for this array."""
    return sys.modules["torch"] if is_tensor(values) else sys.modules["jax.numpy"] if is_jax(values) else np


def log_or_zero(values: Any) -> Any:
    """For a logarithm that is multiplied by its argument."""
    return functions(values).log(functions(values).where(values > 0, values, 1.0))


def check_masses(a: Any, b: Any) -> None:
    """Raises unless the vectors of weights, or each pair of their columns, have one mass but for rounding."""
    masses = host(a).sum(0), host(b).sum(0)
    if np.any(np.abs(masses[0] - masses[1]) > MASS_ROUNDING * np.abs(masses[0])):
        raise UnequalMasses(
            f"a and b vector must have the same sum, not {masses[0]} and {masses[1]}; "
            "divide each by its sum, or use an unbalanced or a partial solver"
        )


class Library:
    """The library, device and float type of a call's arguments. The widest type among them is the results'."""

    def __init__(self, *arguments: Any, typed_as: Any = None, strengths: Sequence[Any] = ()) -> None:
        """`strengths` are reg and the like, which count only if they need gradients."""
        arrays = [own for own in arguments if hasattr(own, "dtype") and not is_absent(own)]
        learnt = [
            own
            for given in strengths
            for own in (given if isinstance(given, tuple | list) else [given])
            if needs_gradient(own)
        ]
        self.model: Any = next((own for own in (*arrays, *learnt) if is_tensor(own) or is_jax(own)), None)
        self.differentiates = bool(learnt) or any(map(needs_gradient, arrays))
        typed = [typed_as] if hasattr(typed_as, "dtype") else arrays
        floats = [own for own in typed if "float" in _inputs.type_name(own)]
        widest = max(floats, key=lambda own: own.dtype.itemsize, default=None)
        self.type_name = "float64" if widest is None else _inputs.type_name(widest)

    def work(self, values: Any, name: str = "an argument") -> Any:
        if not self.differentiates:
            return host(values, name)
        torch = sys.modules["torch"]
        return values.to("cpu", torch.float64) if is_tensor(values) else torch.tensor(host(values, name))

    def weights(self, a: Any, b: Any, lengths: Sequence[int]) -> tuple[Any, Any]:
        """Working arrays. Absent weights are uniform."""
        given: list[Any] = [None if is_absent(own) else own for own in (a, b)]
        evened = _inputs.evened([own.detach() if is_tensor(own) else own for own in given])
        found = []
        for name, own, even, length in zip("ab", given, evened, lengths, strict=True):
            weights = self.work(np.full(length, 1 / max(length, 1)) if own is None else own, name)
            if weights.ndim == 0 or len(weights) != length:
                raise ValueError(f"{name}: has the shape {tuple(weights.shape)}, for {length} points")
            mass = 0 if even is own else host(weights).sum()
            found.append(weights * (host(even).sum() / mass) if mass else weights)
        return found[0], found[1]

    def attach(
        self,
        value: Any,
        inputs: Sequence[Any],
        pullback: Callable[[Array], Sequence[Any]],
        smooth: Callable[..., Any] | None = None,
    ) -> Any:
        """`value`, as a working array that is a function of those `inputs`. `smooth` gives its higher derivatives."""
        if not self.differentiates:
            return np.asarray(value, np.float64)
        from .._autograd import attach

        return attach(value, inputs, pullback, smooth=smooth)

    def without_derivative(self, value: Any, inputs: Sequence[Any], what: str) -> Any:
        """`value`, whose formula leaves out how it depends on `inputs`. A gradient in any of those raises."""

        def pullback(_: Array) -> NoReturn:
            raise NotImplementedError(f"ferrot.pot has no gradient of {what}; detach them")

        return value + self.attach(0.0, inputs, pullback)

    def once_differentiable(self, value: Any, inputs: Sequence[Any]) -> Any:
        """`value`, whose formula has the right first derivatives in `inputs`. A second derivative raises."""
        return value + self.attach(0.0, inputs, lambda _: [np.zeros(np.shape(own)) for own in inputs])

    def out(self, values: Any) -> Any:
        """A working array or NumPy's, as the caller's."""
        if is_tensor(self.model):
            torch = sys.modules["torch"]
            tensor = values if is_tensor(values) else torch.as_tensor(np.require(values, requirements=["C", "W"]))
            return tensor.to(self.model.device, getattr(torch, self.type_name))
        if self.model is not None:
            return functions(self.model).asarray(values, self.type_name)
        return np.asarray(values, self.type_name)[()]

    def stacked(self, values: Sequence[Any], axis: int = 0) -> Any:
        return self.out(functions(values[0]).stack(list(values), axis))

    def sparse(self, masses: Array, rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
        """In coordinate format. JAX gets it dense, as from POT."""
        if is_tensor(self.model):
            torch = sys.modules["torch"]
            indices = torch.as_tensor(np.stack([rows, columns]), device=self.model.device)
            return torch.sparse_coo_tensor(indices, self.out(masses), shape, check_invariants=True)
        from scipy.sparse import coo_matrix

        matrix = coo_matrix((masses, (rows, columns)), shape)
        return matrix.astype(self.type_name) if self.model is None else self.out(matrix.toarray())
