"""Converts users' arguments (arrays, data frames, tensors and penalties) to the types of the Rust extension."""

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
# The user's `unbalanced` argument: one marginal penalty strength (rho) or penalty name for both sides, or a pair with
# one for each side. In a pair, a side may also have a vector with a strength per point. None is balanced.
Unbalanced = float | str | tuple[Any, Any] | list[Any] | None
# One side's marginal penalty: its name and parameters, such as "kl:0.5", and a rho for each point, or None if uniform.
Penalty = tuple[str, Array | None]
# The constraints on a plan's marginals: a's penalty, b's penalty, and the mass that a partial plan transports.
# That mass is None if the problem is not partial, and inf stands for the smaller of the two total masses.
Marginals = tuple[Penalty, Penalty, float | None]
BALANCED: Marginals = (("balanced", None), ("balanced", None), None)

# The most entries (8 GiB in float64) allowed in an input array or a dense submatrix of a plan. More raise ValueError.
MAX_ARRAY_ENTRIES = 2**30
# If a problem needs equal total masses, the solver treats a relative difference up to this as rounding, and silently
# rescales b's weights.
MASS_ROUNDING = 1e-5
# A partial plan's mass counts as equal to the smaller total mass if it is within this relative distance of it.
FULL_MASS_ROUNDING = 1e-12
# For each half-precision type, the gap between adjacent values at 1 (machine epsilon) and at 0 (subnormals). They bound
# how far rounding can have changed the total mass of half-precision weights.
HALF_SPACINGS = {"float16": (2.0**-10, 2.0**-24), "bfloat16": (2.0**-7, 0.0)}
UNBALANCED_TYPES = ("kl", "tv", "berg", "hellinger", "partial", "semirelaxed")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issues a warning that is attributed to the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def is_tensor(values: Any) -> bool:
    """Returns whether `values` is a PyTorch tensor, without importing PyTorch."""
    return isinstance(values, getattr(sys.modules.get("torch"), "Tensor", ()))


def is_traced(values: Any) -> bool:
    """Returns whether `values` is a JAX tracer, as under `jit` or `grad`, without importing JAX."""
    return isinstance(values, getattr(sys.modules.get("jax.core"), "Tracer", ()))


def _functorch_layers(tensor: Any) -> list[Any]:
    """Returns `tensor`, and then the tensor inside each wrapper that `torch.func.grad` has put around it."""
    functorch, layers = sys.modules["torch"]._C._functorch, [tensor]
    while functorch.is_gradtrackingtensor(layers[-1]):
        layers.append(functorch.get_unwrapped(layers[-1]))
    return layers


def needs_gradient(values: Any) -> bool:
    """Returns whether `values` is a tensor that autograd is tracking now. Raises for forward-mode differentiation."""
    if not (is_tensor(values) and (torch := sys.modules["torch"]).is_grad_enabled()):
        return False
    if torch.autograd.forward_ad.unpack_dual(values).tangent is not None:
        raise NotImplementedError("ferrot has no forward-mode derivatives; use backward() or torch.func.grad")
    return any(layer.requires_grad for layer in _functorch_layers(values))


def _to_numpy(tensor: Any) -> Any:
    """Returns a tensor's values as a dense NumPy array. Half precision is widened to float32."""
    with sys.modules["torch"]._C._DisableFuncTorch():
        plain = _functorch_layers(tensor)[-1].detach().cpu().to_dense()
        return (plain.float() if type_name(plain) in HALF_SPACINGS else plain).numpy(force=True)


def detached(values: Any) -> Any:
    """Returns a tensor as a NumPy array, and anything else unchanged. Lists and tuples are converted item by item."""
    if isinstance(values, list | tuple):
        return type(values)(map(detached, values))
    return _to_numpy(values) if is_tensor(values) else values


def refuse_gradients(**arguments: Any) -> None:
    """Raises NotImplementedError if any of the `arguments` is, or contains, a tensor that requires a gradient.

    It is for arguments in which ferrot has no derivative. Each keyword names its argument in the message.
    """
    for name, value in arguments.items():
        if needs_gradient(value):
            raise NotImplementedError(f"{name}: requires a gradient, which ferrot cannot give for it; detach it")
        for item in value if isinstance(value, list | tuple) else ():
            refuse_gradients(**{name: item})


def constant(name: str, value: Any) -> Any:
    """Unwraps a scalar tensor to a number, and returns other values unchanged. Raises if it requires a gradient."""
    refuse_gradients(**{name: value})
    return _to_numpy(value).item() if is_tensor(value) else value


def type_name(values: Any) -> str:
    """Returns the name of an array's dtype, such as "float32", in NumPy, PyTorch or JAX. Without a dtype it is ""."""
    dtype = getattr(values, "dtype", "")
    return _numpy_type_name(dtype) if isinstance(dtype, np.dtype) else str(dtype).removeprefix("torch.")


@cache
def _numpy_type_name(dtype: np.dtype[Any]) -> str:
    """Returns `str(dtype)`, cached because NumPy takes longer to format a dtype than a small solve takes."""
    return str(dtype)


def numbers(name: str, values: Any, keep_f32: bool = False) -> Array:
    """Converts an array, list, data frame, sparse matrix or tensor to a float64 NumPy array.

    `name` is the argument's name, for error messages. With `keep_f32`, float32 input stays float32.
    """
    if (count := math.prod(shape := tuple(getattr(values, "shape", ())))) > MAX_ARRAY_ENTRIES:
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
            raise NotImplementedError(
                f"{name}: is traced by JAX, whose jit and grad cannot see into ferrot; call ferrot outside them"
            )
        if is_tensor(values):
            values = _to_numpy(values)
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
    """Converts the argument `name` to a 2-D array of floats. A vector becomes a single column."""
    array = numbers(name, values, keep_f32)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name}: must be a vector or a matrix, not of shape {array.shape}")
    return array if array.ndim == 2 else array[:, None]


def costs(name: str, values: ArrayLike, keep_f32: bool = False) -> Array:
    """Converts the argument `name` to a dense matrix. Refuses sparse input, whose absent entries may mean 0 or inf."""
    if hasattr(type(values), "toarray"):
        raise ValueError(
            f"{name}: a sparse matrix does not say what its absent pairs cost; "
            "make it dense, with inf to forbid them or 0 to make them free"
        )
    return table(name, values, keep_f32)


def vector(name: str, values: ArrayLike | None, length: int) -> Array:
    """Converts the argument `name` to a 1-D float64 array. None gives `length` uniform weights that sum to 1.

    The length of given `values` is not checked.
    """
    if values is None:
        return np.full(length, 1 / max(length, 1))
    array = numbers(name, values)
    if sum(size > 1 for size in array.shape) > 1:
        raise ValueError(f"{name}: must be a vector, not of shape {array.shape}")
    return array.ravel()


def rescale_half_precision(weights: Sequence[Any], names: Sequence[str] = ("a", "b")) -> list[Any]:
    """Returns each side's weights, with those in half precision rescaled to undo the rounding of their total mass.

    They are scaled to the total of the first side that is not in half precision, or if all are, to 1 or else to the
    first side's total. Nothing is rescaled unless rounding explains every difference. None counts as a total of 1, and
    stays None.
    """
    halves = {
        side: HALF_SPACINGS[name] for side, values in enumerate(weights) if (name := type_name(values)) in HALF_SPACINGS
    }
    if not halves:
        return list(weights)
    arrays: list[Any] = [
        None if values is None else numbers(name, values) for name, values in zip(names, weights, strict=True)
    ]
    masses = [1.0 if array is None else float(array.sum()) for array in arrays]
    slacks = {side: at_one * masses[side] + at_zero * arrays[side].size for side, (at_one, at_zero) in halves.items()}
    exact = [mass for side, mass in enumerate(masses) if side not in halves]
    for target in exact[:1] or [1.0, masses[0]]:
        if all(masses[side] > 0 and abs(masses[side] - target) <= slack for side, slack in slacks.items()):
            return [
                values * (target / masses[side]) if side in halves else values for side, values in enumerate(arrays)
            ]
    return arrays


def weights_or_default(values: Any, given: ArrayLike | None) -> ArrayLike | None:
    """Returns the `given` weights, or if there are none and `values` is a `Dataset`, the dataset's weights."""
    return values.weights if given is None and isinstance(values, Dataset) else given


def measure(name: str, points: ArrayLike, weights: ArrayLike | None, grid: bool = False) -> _native.Measure:
    """Converts the argument `name` to a `Measure`: a weighted cloud, or a grid of weights.

    With `grid`, or for a `Dataset` that is a grid, `points` is the image of weights and `weights` must be None. For a
    cloud, None gives a `Dataset`'s own weights, or else 1/n each.
    """
    grid, spacing = grid or is_grid(points), points.spacing if isinstance(points, Dataset) else None
    if grid and weights is not None:
        raise ValueError(f"{name}: a grid holds its own weights, as the values of its cells; give no other weights")
    weights = weights_or_default(points, weights)
    array = numbers(name, points) if grid else table(name, points)
    masses = array.ravel() if grid else vector(f"weights of {name}", weights, len(array))
    try:
        return _native.Measure.on_grid(array.shape, masses, spacing) if grid else _native.Measure(array, masses)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def penalties(unbalanced: Unbalanced, kind: str, scale: float = 1.0) -> Marginals:
    """Converts the user's `unbalanced` and `unbalanced_type` (here `kind`) to two penalties and any partial mass.

    `scale` multiplies strengths that are given as numbers, but not those inside a string such as "kl:0.5". It is 0.5
    for Gromov-Wasserstein, where POT's strength is twice rho.
    """
    if str(kind).lower() not in UNBALANCED_TYPES and kind is not None:
        raise ValueError(f"unbalanced_type: {kind!r} is none of KL, TV, berg, hellinger, partial, semirelaxed")
    kind = str(kind or "KL").lower()
    if kind == "partial":
        if isinstance(unbalanced, str) or np.ndim(unbalanced) != 0:  # type: ignore[arg-type]
            raise ValueError('unbalanced: under "partial" it is one number, the mass to move')
        return *BALANCED[:2], math.inf if unbalanced is None else float(numbers("unbalanced", unbalanced))
    if kind == "semirelaxed":
        if unbalanced is not None:
            warn('unbalanced: has no effect under "semirelaxed", where a is balanced and b is free; leave it out')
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
        warn(
            f"unbalanced_type: {kind!r} has no effect, as `unbalanced` gives it no strength; "
            "give `unbalanced` a number, or leave unbalanced_type out"
        )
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
    """Returns `problem` with `reg` and the marginal penalties set, and the cost unit that they are multiples of.

    The unit is `scale_cost` if that is a number, a statistic of the costs if it is a name such as "mean", and 1 for
    None. A `reg` of None selects the default epsilon. `counts_entropy` selects the entropy against the counting measure
    in place of KL against the product of the weights.
    """
    if isinstance(scale_cost, Real) and not 0 < float(scale_cost) < math.inf:
        raise ValueError(f"scale_cost: as a number it must be finite and above 0, not {scale_cost}")
    unit = float(scale_cost or 1) if isinstance(scale_cost, Real | None) else problem.cost_scale(str(scale_cost))
    return problem.penalised(reg, marginals, counts_entropy, unit), unit
