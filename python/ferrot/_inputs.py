"""What users pass, as what the extension takes."""

import inspect
import math
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._dataset import Dataset, is_grid

Array = NDArray[np.float64]
# One strength or penalty for both sides, or a pair of them. A side may also have a strength per point.
Unbalanced = float | str | tuple[Any, Any] | list[Any] | None
Penalty = tuple[str, Array | None]
# Each side's penalty, and the mass of a partial plan. An infinite one is all of the lighter side's.
Marginals = tuple[Penalty, Penalty, float | None]
BALANCED: Marginals = (("balanced", None), ("balanced", None), None)

MOST_NUMBERS = 2**30
# The solver scales masses that differ by less, relatively, to each other in silence.
MASS_ROUNDING = 1e-5
# A given mass this close to the lighter side's, relatively, is all of it.
FULL_MASS_ROUNDING = 1e-12
# The spacing of each half-precision type at 1, and at 0.
HALF_SPACINGS = {"float16": (2.0**-10, 2.0**-24), "bfloat16": (2.0**-7, 0.0)}
UNBALANCED_TYPES = ("kl", "tv", "berg", "hellinger", "partial", "semirelaxed")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warns at the line that called into the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def is_tensor(values: Any) -> bool:
    """Whether it is PyTorch's, which is not imported for this."""
    return isinstance(values, getattr(sys.modules.get("torch"), "Tensor", ()))


def is_traced(values: Any) -> bool:
    """Whether it stands for an array under one of JAX's transformations."""
    return isinstance(values, getattr(sys.modules.get("jax.core"), "Tracer", ()))


def _layers(tensor: Any) -> list[Any]:
    """A tensor, and then what is inside each of the wrappers that `torch.func.grad` has put around it."""
    functorch, layers = sys.modules["torch"]._C._functorch, [tensor]
    while functorch.is_gradtrackingtensor(layers[-1]):
        layers.append(functorch.get_unwrapped(layers[-1]))
    return layers


def needs_gradient(values: Any) -> bool:
    if not (is_tensor(values) and (torch := sys.modules["torch"]).is_grad_enabled()):
        return False
    if torch.autograd.forward_ad.unpack_dual(values).tangent is not None:
        raise NotImplementedError("ferrot has no forward-mode derivatives; use backward() or torch.func.grad")
    return any(layer.requires_grad for layer in _layers(values))


def _of_tensor(tensor: Any) -> Any:
    """Its numbers for NumPy, those of half precision in float32."""
    with sys.modules["torch"]._C._DisableFuncTorch():
        plain = _layers(tensor)[-1].detach().cpu().to_dense()
        return (plain.float() if type_name(plain) in HALF_SPACINGS else plain).numpy(force=True)


def detached(values: Any) -> Any:
    """The argument with no gradient, or each item of it if it is a list or a tuple."""
    if isinstance(values, list | tuple):
        return type(values)(map(detached, values))
    return _of_tensor(values) if is_tensor(values) else values


def refuse_gradients(**arguments: Any) -> None:
    """Raises if a tensor among these arguments, or in a list among them, would get no gradient though it needs one."""
    for name, value in arguments.items():
        if needs_gradient(value):
            raise NotImplementedError(f"{name}: requires a gradient, which ferrot cannot give for it; detach it")
        for item in value if isinstance(value, list | tuple) else ():
            refuse_gradients(**{name: item})


def constant(name: str, value: Any) -> Any:
    """A setting of a differentiable function, which may be a tensor, as a plain number."""
    refuse_gradients(**{name: value})
    return _of_tensor(value).item() if is_tensor(value) else value


def type_name(values: Any) -> str:
    """The name of an array's number type, such as "float32", in any library."""
    dtype = getattr(values, "dtype", "")
    return _numpy_type_name(dtype) if isinstance(dtype, np.dtype) else str(dtype).removeprefix("torch.")


@cache
def _numpy_type_name(dtype: np.dtype[Any]) -> str:
    """NumPy takes longer to name a type than a small solve takes."""
    return str(dtype)


def numbers(name: str, values: Any, keep_f32: bool = False) -> Array:
    """Arrays of any type and layout, lists, data frames, sparse matrices and tensors, in float64.

    With `keep_f32`, float32 stays as it is.
    """
    if (count := math.prod(shape := tuple(getattr(values, "shape", ())))) > MOST_NUMBERS:
        raise ValueError(
            f"too large: {name} has shape {shape} and takes {count / 2**27:.1f} GiB, past the limit of 8 GiB; "
            "in place of a matrix, give the points to solve_sample or solve_gromov_sample"
        )
    if type(values) is np.ndarray and values.dtype == np.float64 and values.flags.aligned:
        return values
    if np.ma.isMaskedArray(values) and np.ma.is_masked(values):
        raise ValueError(f"{name}: has masked entries; fill or remove them")
    if needs_gradient(values):
        warn(
            f"{name}: requires a gradient, and the result will have none; use ferrot.torch or ferrot.pot, or detach it"
        )
    try:
        if is_traced(values):
            raise NotImplementedError(f"{name}: is traced by JAX, whose jit and grad cannot see into ferrot")
        if is_tensor(values):
            values = _of_tensor(values)
        for method in ("toarray", "detach"):
            if callable(getattr(type(values), method, None)):
                values = getattr(values, method)()
        array = np.asarray(values)
        if array.itemsize == 2 and array.dtype.name in HALF_SPACINGS:
            array = array.astype(np.float32)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        if array.dtype.kind == "O" and any(isinstance(value, str) for value in array.flat):
            raise TypeError("it has text; leave out the columns of labels")
        return np.require(array, None if keep_f32 and array.dtype == np.float32 else np.float64, "A")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name}: must hold only real numbers, in rows of one length ({error})") from None


def table(name: str, values: ArrayLike, keep_f32: bool = False) -> Array:
    """A vector is one column."""
    array = numbers(name, values, keep_f32)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name}: must be a vector or a matrix, not of shape {array.shape}")
    return array if array.ndim == 2 else array[:, None]


def costs(name: str, values: ArrayLike, keep_f32: bool = False) -> Array:
    if hasattr(type(values), "toarray"):
        raise ValueError(
            f"{name}: a sparse matrix leaves its absent pairs in doubt; make it dense, with inf or 0 for them"
        )
    return table(name, values, keep_f32)


def vector(name: str, values: ArrayLike | None, length: int) -> Array:
    """Without values, 1/length each."""
    if values is None:
        return np.full(length, 1 / max(length, 1))
    array = numbers(name, values)
    if sum(size > 1 for size in array.shape) > 1:
        raise ValueError(f"{name}: must be a vector, not of shape {array.shape}")
    return array.ravel()


def evened(weights: Sequence[Any], names: Sequence[str] = ("a", "b")) -> list[Any]:
    """The sides' weights. Those in half precision are scaled to the others' mass, if only their rounding parts them."""
    halves = {
        side: HALF_SPACINGS[name] for side, own in enumerate(weights) if (name := type_name(own)) in HALF_SPACINGS
    }
    if not halves:
        return list(weights)
    arrays: list[Any] = [None if own is None else numbers(name, own) for name, own in zip(names, weights, strict=True)]
    masses = [1.0 if array is None else float(array.sum()) for array in arrays]
    slacks = {side: at_one * masses[side] + at_zero * arrays[side].size for side, (at_one, at_zero) in halves.items()}
    exact = [mass for side, mass in enumerate(masses) if side not in halves]
    for target in exact[:1] or [1.0, masses[0]]:
        if all(masses[side] > 0 and abs(masses[side] - target) <= slack for side, slack in slacks.items()):
            return [own * (target / masses[side]) if side in halves else own for side, own in enumerate(arrays)]
    return arrays


def own_weights(values: Any, given: ArrayLike | None) -> ArrayLike | None:
    """Those given, or else a dataset's."""
    return values.weights if given is None and isinstance(values, Dataset) else given


def measure(name: str, points: ArrayLike, weights: ArrayLike | None, grid: bool = False) -> _native.Measure:
    grid, spacing = grid or is_grid(points), points.spacing if isinstance(points, Dataset) else None
    if grid and weights is not None:
        raise ValueError(f"{name}: a grid holds its own weights")
    weights = own_weights(points, weights)
    array = numbers(name, points) if grid else table(name, points)
    masses = array.ravel() if grid else vector(f"weights of {name}", weights, len(array))
    try:
        return _native.Measure.on_grid(array.shape, masses, spacing) if grid else _native.Measure(array, masses)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def penalties(unbalanced: Unbalanced, kind: str, scale: float = 1.0) -> Marginals:
    """`scale` multiplies a strength that is given as a number."""
    if str(kind).lower() not in UNBALANCED_TYPES and kind is not None:
        raise ValueError(f"unbalanced_type: {kind!r} is none of KL, TV, berg, hellinger, partial, semirelaxed")
    kind = str(kind or "KL").lower()
    if kind == "partial":
        if isinstance(unbalanced, str) or np.ndim(unbalanced) != 0:  # type: ignore[arg-type]
            raise ValueError('unbalanced: under "partial" it is one number, the mass to move')
        return *BALANCED[:2], math.inf if unbalanced is None else float(numbers("unbalanced", unbalanced))
    if kind == "semirelaxed":
        if unbalanced is not None:
            warn('unbalanced: has no effect under "semirelaxed", where a is balanced and b is free')
        return BALANCED[0], ("free", None), None

    def penalty(side: Any) -> Penalty:
        if isinstance(side, str):
            return side, None
        if side is None or (rho := scale * numbers("unbalanced", side)).ndim == 0 and rho == math.inf:
            return "balanced", None
        if rho.ndim == 0 and rho == 0:
            return "free", None
        return (f"{kind}:1", rho.ravel()) if rho.ndim else (f"{kind}:{float(rho)!r}", None)

    is_one = not isinstance(unbalanced, tuple | list) and np.ndim(unbalanced) == 0  # type: ignore[arg-type]
    sides = [unbalanced, unbalanced] if is_one else list(unbalanced)  # type: ignore[arg-type]
    if len(sides) != 2:
        raise ValueError(f"unbalanced: give one strength, or a pair with one for each side, not {len(sides)}")
    if kind != "kl" and all(side is None or isinstance(side, str) and not side.startswith(kind) for side in sides):
        warn(f"unbalanced_type: {kind!r} has no effect, as `unbalanced` gives it no strength")
    return penalty(sides[0]), penalty(sides[1]), None


def is_balanced(marginals: Marginals) -> bool:
    return marginals[0][0] == marginals[1][0] == "balanced" and marginals[2] is None


def penalised(
    problem: _native.Problem,
    reg: float | None,
    marginals: Marginals,
    scale_cost: str | float | None,
    counts_entropy: bool = False,
) -> tuple[_native.Problem, float]:
    """The problem with its strengths, and the cost that they are multiples of."""
    if isinstance(scale_cost, Real) and not 0 < float(scale_cost) < math.inf:
        raise ValueError(f"scale_cost: as a number it must be finite and above 0, not {scale_cost}")
    unit = float(scale_cost or 1) if isinstance(scale_cost, Real | None) else problem.cost_scale(str(scale_cost))
    return problem.penalised(reg, marginals, counts_entropy, unit), unit
