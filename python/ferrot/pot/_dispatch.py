"""Sends each call to ferrot, or to POT if ferrot lacks what it asks for, and counts where it ran."""

import sys
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, NoReturn, ParamSpec, TypeVar, cast

from .._switching import count_passed_on, counts, original

Parameters = ParamSpec("Parameters")
Answer = TypeVar("Answer")

# The functions that ferrot serves, by their names in POT, such as "ot.lp.emd".
served: dict[str, Callable[..., Any]] = {}
# The errors on which a call goes to POT. `install` adds ValueError, so that a program written for POT gets POT's
# answer, or POT's own error, for input that ferrot refuses.
passed_on: set[type[Exception]] = {NotImplementedError}
# POT's modules of small helpers, whose calls are too many and too short to count.
UNCOUNTED = ("ot.backend", "ot.utils")


def refuse(what: str) -> NoReturn:
    raise NotImplementedError(f"ferrot.pot does not implement {what}; with `pip install pot`, POT runs it")


def serving(module: str) -> Callable[[Callable[Parameters, Answer]], Callable[Parameters, Answer]]:
    """The decorator of the functions that take the place of those in POT's `module`, such as "ot.lp"."""

    def serve(function: Callable[Parameters, Answer]) -> Callable[Parameters, Answer]:
        name = f"{module}.{function.__name__}"
        on_ferrot = (name, "ferrot")

        @wraps(function)
        def dispatch(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Answer:
            if sys._getframe(1).f_globals.get("__package__") == __package__:
                # It is a step of another of these functions, which is counted and passed on as a whole.
                return function(*arguments, **keywords)
            try:
                answer = function(*arguments, **keywords)
            except (NotImplementedError, ValueError) as error:
                if not isinstance(error, tuple(passed_on)) or (pots := original(name)) is None:
                    raise
                count_passed_on(name, "POT", error)
            else:
                counts[on_ferrot] += 1
                return answer
            return cast(Callable[Parameters, Answer], pots)(*arguments, **keywords)

        served[name] = dispatch
        return dispatch

    return serve


@cache
def counted(function: Callable[..., Any]) -> Callable[..., Any]:
    """One of POT's own functions, counting its calls. A helper, or a function of another package, stays as it is."""
    module = function.__module__ or ""
    if not module.startswith("ot.") or module in UNCOUNTED or hasattr(function, "__wrapped__"):
        return function
    name = f"{module.partition('._')[0]}.{function.__name__}"

    @wraps(function)
    def count(*arguments: Any, **keywords: Any) -> Any:
        count_passed_on(name, "POT", "it is POT's own")
        return function(*arguments, **keywords)

    return count
