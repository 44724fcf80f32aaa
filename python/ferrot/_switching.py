"""The fallback from `ferrot.pot` and `ferrot.geomloss` to the real POT and GeomLoss, and a count of where calls ran."""

import importlib
from collections import Counter
from functools import cache
from types import ModuleType
from typing import NamedTuple

# The number of calls to each drop-in POT or GeomLoss function, by its name and the library that ran it.
counts: Counter[tuple[str, str]] = Counter()
# Why ferrot last fell back to the real POT or GeomLoss for a function, by the function's name and that library.
_reasons: dict[tuple[str, str], str] = {}
# The original POT and GeomLoss objects that `install` has replaced by ferrot's, by dotted path such as "ot.lp.emd".
originals: dict[str, object] = {}


class Calls(NamedTuple):
    """The number of times that one POT or GeomLoss function ran on one library.

    Attributes:
        name: The function's name in POT or GeomLoss, such as "ot.lp.emd".
        ran_on: "ferrot", "POT" or "GeomLoss".
        times: The number of calls.
        reason: Why ferrot passed the most recent call on to the other library. Empty if ferrot ran it.
    """

    name: str
    ran_on: str
    times: int
    reason: str


def calls(reset: bool = False) -> list[Calls]:
    """Returns how often each function has run on ferrot and how often on POT or GeomLoss, the most frequent first.

    With `reset`, the counts are then cleared. A solver that one of POT's algorithms calls internally is listed as well
    as that algorithm.

    >>> import ferrot.pot as ot
    >>> _ = ot.calls(reset=True)
    >>> _ = ot.emd([0.5, 0.5], [0.5, 0.5], [[0.0, 1.0], [1.0, 0.0]])
    >>> [(call.name, call.ran_on, call.times) for call in ot.calls()]
    [('ot.lp.emd', 'ferrot', 1)]
    """
    found = [Calls(*key, times, _reasons.get(key, "")) for key, times in counts.most_common()]
    if reset:
        counts.clear()
    return found


def count_passed_on(name: str, library: str, reason: object) -> None:
    """Counts a call of `name` for which ferrot fell back to `library` (POT or GeomLoss), and records the `reason`.

    `reason` may be ferrot's exception. The advice that follows its first semicolon is dropped.
    """
    counts[name, library] += 1
    _reasons[name, library] = str(reason).partition(";")[0]


@cache
def other_library(name: str) -> ModuleType | None:
    """Imports the real POT ("ot") or GeomLoss ("geomloss"), or returns None if it is not installed.

    It also returns None if the import gives ferrot's stand-in, which `install` may have registered under that name.
    """
    try:
        module = importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        return None
    return module if module.__name__ == name else None


def original(path: str) -> object | None:
    """Returns POT's or GeomLoss's own object at a dotted `path` such as "ot.lp.emd", even if `install` replaced it.

    Returns None if that library is not installed or has no such object.
    """
    module, _, name = path.rpartition(".")
    if other_library(path.partition(".")[0]) is None:
        return None
    try:
        return originals.get(path) or getattr(importlib.import_module(module), name, None)
    except ModuleNotFoundError as error:
        if error.name != module:
            raise
        return None
