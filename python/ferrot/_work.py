"""`Work` and `PhaseSeconds`, which count the computation and the time that a call took."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from . import _native


@dataclass(frozen=True)
class _Fields(Mapping[str, Any]):
    """A base class that lets a dataclass also be read as a mapping, with the same keys as the command's JSON output.

    Fields with `repr=False` are left out of the mapping.
    """

    def __iter__(self) -> Iterator[str]:
        return (entry.name for entry in fields(self) if entry.repr)

    def __len__(self) -> int:
        return sum(entry.repr for entry in fields(self))

    def __getitem__(self, name: str) -> Any:
        if name not in list(self):
            raise KeyError(name)
        return getattr(self, name)


@dataclass(frozen=True)
class PhaseSeconds(_Fields):
    """The elapsed seconds of a call, by phase. The phases do not overlap, so they sum to its time outside Python.

    Attributes:
        open: Choosing and opening a GPU, and checking and timing its kernels.
        compile: Compiling shaders.
        prepare: Checking, sorting, scaling and uploading the problem and its coarse levels.
        iterate: The iterations and the gradients.
        certify: Checking the rounding error in f64, and computing the bounds on the value and the plan's cost.
    """

    open: float
    compile: float
    prepare: float
    iterate: float
    certify: float


@dataclass(frozen=True)
class Work(_Fields):
    """The computation and the time that a call took, including the certification of its value.

    The fields can also be read by key, as in `work["pairs"]`.

    Attributes:
        pairs: The number of pairs of points whose cost or kernel entry was computed or read, counted once for each pass
            that visited them. A pass that skips tiles of pairs counts each visited tile in full, so this is an upper
            bound.
        host_pairs: The part of `pairs` that ran on the CPU.
        waits: The number of times that the CPU blocked on a GPU.
        seconds: The elapsed time, by phase.
    """

    pairs: int
    host_pairs: int
    waits: int
    seconds: PhaseSeconds
    # The Rust solver's record of which steps ran on which device and for how long, which `explain` formats. A saved or
    # unpickled result has that text instead.
    account: _native.Account | str = field(repr=False, compare=False)

    @staticmethod
    def _of(account: _native.Account) -> "Work":
        pairs, host_pairs, waits, seconds = account.counts()
        return Work(pairs, host_pairs, waits, PhaseSeconds(*seconds), account)

    def explain(self) -> str:
        """Returns a report of which steps ran on which device, and where the time went."""
        return str(self.account)


def with_work(report: dict[str, Any]) -> dict[str, Any]:
    """Returns a copy of the Rust solver's dict of results, with its "work" record converted to the public `Work`."""
    return {**report, "work": Work._of(report["work"])}


def total_work(works: list[Work | None]) -> Work:
    """Sums the operation counts and times of several calls. Any that is None or was loaded from storage is skipped."""
    accounts = [work.account for work in works if work and isinstance(work.account, _native.Account)]
    return Work._of(_native.Account.total(accounts))
