"""The options that every function takes, as a solver on a device."""

import ctypes
import os
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from numbers import Real
from typing import NamedTuple

from . import _native
from ._inputs import warn
from ._progress import Progress, Watcher

# POT's options that change no result.
POT_HINTS = {"n_threads", "grad", "symmetric", "batch_size"}
# POT's names for Sinkhorn's algorithm, which all reach one plan.
POT_METHODS = (
    None,
    "sinkhorn",
    "sinkhorn_log",
    "log_sinkhorn",
    "sinkhorn_stabilized",
    "sinkhorn_translation_invariant",
)


Callback = Callable[[Progress], object]


class Options(NamedTuple):
    """The options that `help(ferrot)` describes."""

    tol: float | None = None
    max_iter: int | None = None
    method: str | None = None
    backend: str = "auto"
    precision: str | None = None
    memory_budget: float | None = None
    verbose: bool = False
    callback: Callback | None = None


def check_pot_hints(given: Mapping[str, object]) -> None:
    if unknown := sorted(given.keys() - POT_HINTS):
        raise TypeError(f"unexpected keyword arguments {unknown}")


def solver(options: Options, default_iterations: int = 10_000, reg_per_epsilon: float = 1.0) -> _native.Solver:
    tol, max_iter, method, backend, precision, memory_budget, verbose, callback = options
    iterations = default_iterations if max_iter is None else int(min(max(max_iter, 0), 2**62))
    method, tolerance = "auto" if method in POT_METHODS else str(method), 1e-3 if tol is None else tol
    if memory_budget is not None and not (isinstance(memory_budget, Real) and memory_budget >= 0):
        raise ValueError(f"memory_budget: must be a number of bytes, such as 4e9, not {memory_budget!r}")
    budget = None if memory_budget is None else int(min(memory_budget, sys.maxsize))
    if callback is not None and not callable(callback):
        raise ValueError(f"callback: must be a function, not {callback!r}")
    if backend == "gpu" and _native.is_cut_off_from_gpus():
        warn(
            "backend: a GPU's driver does not survive a fork, so this process uses the CPU; "
            'start it with "spawn" to give it the GPU',
            RuntimeWarning,
        )
        backend = "cpu"
    if backend in ("auto", "gpu"):
        _silence_wayland()
    watcher = Watcher(callback, verbose, tolerance, reg_per_epsilon) if verbose or callback is not None else None
    return _native.Solver(backend, precision, method, (tolerance, iterations), budget, watcher)


def outer_solver(name: str, options: Options) -> _native.Solver:
    """For a function that has no choice of Sinkhorn's methods."""
    return _with_methods(solver(options), name, options, ("auto",))


def gromov_solver(options: Options) -> _native.Solver:
    return _with_methods(solver(options, 2_000, 2.0), "Gromov-Wasserstein", options, ("auto", "plain"))


def _with_methods(found: _native.Solver, name: str, options: Options, methods: tuple[str, ...]) -> _native.Solver:
    if (method := options.method) not in (*POT_METHODS, *methods):
        warn(f"method: {method!r} has no effect, as {name} has only {' and '.join(methods)}")
    return found


def finish(solver: _native.Solver) -> str:
    """Ends the progress bar, and gives the backend that the work ended on. It warns if that is not where it began."""
    if isinstance(solver.callback, Watcher):
        solver.callback.end_line()
    if solver.gpu_failure:
        warn(f"{solver.gpu_failure}; the work continued on the CPU", RuntimeWarning)
    return solver.backend


def adapters() -> list[str]:
    """The GPU adapters that `backend="gpu"` would try, in order, software ones included. None is opened."""
    _silence_wayland()
    return _native.adapters()


@cache
def _silence_wayland() -> None:
    """Mesa looks for a Wayland display as it lists GPUs, and without XDG_RUNTIME_DIR that prints an error."""
    if sys.platform == "linux" and not os.environ.get("XDG_RUNTIME_DIR", "").startswith("/"):
        with suppress(OSError, AttributeError):
            # The handler gets a format string. `strlen` does nothing with it, and outlives the interpreter.
            ctypes.CDLL("libwayland-client.so.0").wl_log_set_handler_client(ctypes.CDLL(None).strlen)
