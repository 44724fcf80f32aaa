"""Builds the Rust solver from the options that all public functions share, such as `tol` and `backend`."""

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
from ._progress import Progress, ProgressReporter

# POT's keyword arguments that do not affect the result. They are accepted and ignored.
POT_HINTS = {"n_threads", "grad", "symmetric", "batch_size"}
# POT's values of `method` for variants of Sinkhorn's algorithm. All converge to the same plan, so all map to "auto".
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
    """The options that all public solvers share: the stopping rule, method, device, memory and progress reporting.

    None selects an option's default, as `help(ferrot)` lists them.
    """

    tol: float | None = None
    max_iter: int | None = None
    method: str | None = None
    backend: str = "auto"
    precision: str | None = None
    memory_budget: float | None = None
    verbose: bool = False
    callback: Callback | None = None


def check_pot_hints(given: Mapping[str, object]) -> None:
    """Raises TypeError if the extra keyword arguments `given` include any but the ignored ones in `POT_HINTS`."""
    if unknown := sorted(given.keys() - POT_HINTS):
        raise TypeError(f"unexpected keyword arguments {unknown}; help() on the function lists those that it takes")


def solver(options: Options, default_iterations: int = 10_000, reg_per_epsilon: float = 1.0) -> _native.Solver:
    """Validates `options`, and returns the Rust solver on the device that they select.

    `default_iterations` is the iteration limit if `max_iter` is None. `reg_per_epsilon` converts the solver's epsilon
    to the `reg` that progress reports show.
    """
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
    reporter = (
        ProgressReporter(callback, verbose, tolerance, reg_per_epsilon) if verbose or callback is not None else None
    )
    return _native.Solver(backend, precision, method, (tolerance, iterations), budget, reporter)


def solver_without_methods(name: str, options: Options) -> _native.Solver:
    """Returns a solver for the computation `name`, which has one algorithm. Warns if `method` asks for another."""
    return _warn_of_unused_method(solver(options), name, options, ("auto",))


def gromov_solver(options: Options) -> _native.Solver:
    """Returns a solver for Gromov-Wasserstein, with its default of 2,000 iterations and its `reg` of twice epsilon."""
    return _warn_of_unused_method(solver(options, 2_000, 2.0), "Gromov-Wasserstein", options, ("auto", "plain"))


def _warn_of_unused_method(
    found: _native.Solver, name: str, options: Options, methods: tuple[str, ...]
) -> _native.Solver:
    """Returns the solver `found`. Warns unless `options.method` is one of `name`'s `methods`, or an alias of "auto"."""
    if (method := options.method) not in (*POT_METHODS, *methods):
        warn(f"method: {method!r} has no effect, as {name} has only {' and '.join(methods)}; leave it out")
    return found


def finish(solver: _native.Solver) -> str:
    """Ends the progress bar, and returns the backend that the solve ended on. Warns if the GPU failed on the way."""
    if isinstance(solver.callback, ProgressReporter):
        solver.callback.end_line()
    if solver.gpu_failure:
        warn(f"{solver.gpu_failure}; the work continued on the CPU", RuntimeWarning)
    return solver.backend


def adapters() -> list[str]:
    """Lists the GPU adapters that `backend="gpu"` would try, without opening any.

    Returns:
        A description of each adapter, in the order that they would be tried, including software ones. The list is empty
        if there are none.

    >>> import ferrot
    >>> all(isinstance(adapter, str) for adapter in ferrot.adapters())
    True
    """
    _silence_wayland()
    return _native.adapters()


@cache
def _silence_wayland() -> None:
    """Silences libwayland's log on Linux if XDG_RUNTIME_DIR is not set.

    Mesa looks for a Wayland display when it lists GPUs, which would then print a spurious error.
    """
    if sys.platform == "linux" and not os.environ.get("XDG_RUNTIME_DIR", "").startswith("/"):
        with suppress(OSError, AttributeError):
            # C's `strlen` serves as a no-op log handler: it only reads the format string that it is passed, and unlike
            # a Python callback it stays valid after the interpreter has shut down.
            ctypes.CDLL("libwayland-client.so.0").wl_log_set_handler_client(ctypes.CDLL(None).strlen)
