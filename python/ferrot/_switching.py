"""What `ferrot.pot` and `ferrot.geomloss` share: the other library for what they lack, and the count of where calls
ran.
"""

import importlib
from collections import Counter
from functools import cache
from types import ModuleType
from typing import NamedTuple

# By the function's name and the library that ran it: the calls, and why the last of them did not run on ferrot.
counts: Counter[tuple[str, str]] = Counter()
_reasons: dict[tuple[str, str], str] = {}
# What each replaced name was in its own library, such as "ot.lp.emd". `install` fills it.
originals: dict[str, object] = {}


class Calls(NamedTuple):
    """How often a function ran on one library.

    Attributes:
        name: The function's name in POT or GeomLoss, such as "ot.lp.emd".
        ran_on: "ferrot", "POT" or "GeomLoss".
        reason: Why ferrot passed the last of them on. It is empty if ferrot ran it.
    """

    name: str
    ran_on: str
    times: int
    reason: str


def calls(reset: bool = False) -> list[Calls]:
    """Which functions have run on ferrot, and which on POT or GeomLoss, the most frequent first. `reset` starts a new
    count.

    A solver that one of POT's algorithms calls inside is listed as well as that algorithm.
    """
    found = [Calls(*key, times, _reasons.get(key, "")) for key, times in counts.most_common()]
    if reset:
        counts.clear()
    return found


def count_passed_on(name: str, library: str, reason: object) -> None:
    """Counts a call that the other library runs. `reason` may be ferrot's error, whose advice is left out."""
    counts[name, library] += 1
    _reasons[name, library] = str(reason).partition(";")[0]


@cache
def other_library(name: str) -> ModuleType | None:
    """POT's package "ot" or GeomLoss's "geomloss", or None if it is not installed.

    `install` may have put ours under its name.
    """
    try:
        module = importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        return None
    return module if module.__name__ == name else None


def original(path: str) -> object | None:
    """The other library's own function or class, such as "ot.lp.emd", or None if that is not installed or lacks it."""
    module, _, name = path.rpartition(".")
    if other_library(path.partition(".")[0]) is None:
        return None
    try:
        return originals.get(path) or getattr(importlib.import_module(module), name, None)
    except ModuleNotFoundError as error:
        if error.name != module:
            raise
        return None
