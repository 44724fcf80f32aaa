"""Runs each call on ferrot, falls back to POT if ferrot lacks a requested feature, and counts where the call ran."""

import sys
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, NoReturn, ParamSpec, TypeVar, cast

from .._switching import count_passed_on, counts, original

Parameters = ParamSpec("Parameters")
Answer = TypeVar("Answer")

# ferrot's replacements for POT's functions, keyed by the full name in POT, such as "ot.lp.emd".
served: dict[str, Callable[..., Any]] = {}
# The exception types on which a call falls back to POT. `install` adds ValueError, so that a program written for POT
# gets POT's answer, or POT's own error, for input that ferrot rejects.
fallback_errors: set[type[Exception]] = {NotImplementedError}
# POT's modules of small helpers, whose calls are too frequent and too short to be worth counting in `calls()`.
UNCOUNTED = ("ot.backend", "ot.utils")


def refuse(what: str) -> NoReturn:
    """Raises NotImplementedError for the missing feature `what`, so that the call falls back to POT, if installed."""
    raise NotImplementedError(f"ferrot.pot does not implement {what}; with `pip install pot`, POT runs it")


def serving(module: str) -> Callable[[Callable[Parameters, Answer]], Callable[Parameters, Answer]]:
    """Returns a decorator that registers a function as the replacement of its namesake in POT's `module`.

    `module` is a name such as "ot.lp". The decorated function counts its calls for `calls()`. If it raises
    NotImplementedError (or ValueError, after `install`) and POT is installed, POT's function runs in its place. Neither
    applies to a call from within `ferrot.pot`.
    """

    def serve(function: Callable[Parameters, Answer]) -> Callable[Parameters, Answer]:
        name = f"{module}.{function.__name__}"
        on_ferrot = (name, "ferrot")

        @wraps(function)
        def dispatch(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Answer:
            if sys._getframe(1).f_globals.get("__package__") == __package__:
                # The caller is another function of this package. Only the outermost call is counted or sent to POT.
                return function(*arguments, **keywords)
            try:
                answer = function(*arguments, **keywords)
            except (NotImplementedError, ValueError) as error:
                if not isinstance(error, tuple(fallback_errors)) or (pot_function := original(name)) is None:
                    raise
                count_passed_on(name, "POT", error)
            else:
                counts[on_ferrot] += 1
                return answer
            return cast(Callable[Parameters, Answer], pot_function)(*arguments, **keywords)

        served[name] = dispatch
        return dispatch

    return serve


@cache
def counted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wraps one of POT's own functions so that `calls()` counts its calls.

    A function from `ot.backend`, `ot.utils` or another package, or one that is already wrapped, is returned unchanged.
    """
    module = function.__module__ or ""
    if not module.startswith("ot.") or module in UNCOUNTED or hasattr(function, "__wrapped__"):
        return function
    name = f"{module.partition('._')[0]}.{function.__name__}"

    @wraps(function)
    def count(*arguments: Any, **keywords: Any) -> Any:
        count_passed_on(name, "POT", "it is POT's own")
        return function(*arguments, **keywords)

    return count
