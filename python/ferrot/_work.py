"""What a call ran, and what it cost."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from . import _native


@dataclass(frozen=True)
class _Fields(Mapping[str, Any]):
    """Fields that can also be read by name, as the keys of the command's JSON are."""

    def __iter__(self) -> Iterator[str]:
        return (own.name for own in fields(self) if own.repr)

    def __len__(self) -> int:
        return sum(own.repr for own in fields(self))

    def __getitem__(self, name: str) -> Any:
        if name not in list(self):
            raise KeyError(name)
        return getattr(self, name)


@dataclass(frozen=True)
class PhaseSeconds(_Fields):
    """The elapsed seconds of a call. Each moment counts in one phase, so they add up to its time outside Python.

    Attributes:
        open: Choosing and opening a GPU, and checking and timing its kernels.
        compile: Compiling shaders.
        prepare: Checking, sorting, scaling and uploading the problem and its coarse levels.
        iterate: The iterations and the gradients.
        certify: The audit in f64, the bounds on the value, and the plan's cost.
    """

    open: float
    compile: float
    prepare: float
    iterate: float
    certify: float


@dataclass(frozen=True)
class Work(_Fields):
    """What a call cost, its certificate included.

    Attributes:
        pairs: The pairs of points whose cost or kernel entry was computed or read, once for each pass that visited
            them. A pass that skips tiles counts the others whole, so this is an upper bound.
        host_pairs: Those of them on the CPU.
        waits: The times that the host blocked on a GPU.
        seconds: The elapsed time, by phase.
    """

    pairs: int
    host_pairs: int
    waits: int
    seconds: PhaseSeconds
    # What `explain` says. It becomes a string when the work is stored.
    account: _native.Account | str = field(repr=False, compare=False)

    @staticmethod
    def _of(account: _native.Account) -> "Work":
        pairs, host_pairs, waits, seconds = account.counts()
        return Work(pairs, host_pairs, waits, PhaseSeconds(*seconds), account)

    def explain(self) -> str:
        """Which steps ran on which device, and where the time went."""
        return str(self.account)


def with_work(report: dict[str, Any]) -> dict[str, Any]:
    """A report of the extension module's, with its account as a `Work`."""
    return {**report, "work": Work._of(report["work"])}


def total_work(works: list[Work | None]) -> Work:
    """The work of calls that have just run, together."""
    accounts = [work.account for work in works if work and isinstance(work.account, _native.Account)]
    return Work._of(_native.Account.total(accounts))
