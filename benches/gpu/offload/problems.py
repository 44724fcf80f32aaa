"""The workloads of the peer benchmark, as `ferrot solve` command lines."""

from dataclasses import dataclass
from pathlib import Path

from peers import command, workloads

from .programs import Command

# Few enough points that a solve costs only its start-up.
TINY_POINTS = 20


@dataclass(frozen=True)
class Problem:
    """A workload named KIND-N, written to disk."""

    name: str
    workload: workloads.Workload

    @staticmethod
    def generate(name: str, parent: Path) -> "Problem":
        return Problem(name, workloads.generate(name, parent / name))

    def tiny(self) -> "Problem":
        """The same dimension, epsilon and penalty with `TINY_POINTS` points a side."""
        kind = self.name.partition("-")[0]
        return Problem.generate(f"{kind}-{TINY_POINTS}", self.workload.folder.parent)

    def command(self, ferrot: Path, backend: str) -> Command:
        return [ferrot, "solve", *command.problem(self.workload), "--backend", backend, "--json"]
