"""Generates the workloads of benches/peers, and builds the `ferrot solve` command lines for them."""

from dataclasses import dataclass
from pathlib import Path

from peers import command, workloads

from .programs import Command

# The points per side of a problem so small that its solve time is all start-up.
TINY_POINTS = 20


@dataclass(frozen=True)
class Problem:
    """A generated workload whose files are on disk. `name` is KIND-N, such as cells-20000, for N points per side."""

    name: str
    workload: workloads.Workload

    @staticmethod
    def generate(name: str, parent: Path) -> "Problem":
        return Problem(name, workloads.generate(name, parent / name))

    def tiny(self) -> "Problem":
        """Returns a problem with the same dimension, epsilon and penalty, but only `TINY_POINTS` points per side."""
        kind = self.name.partition("-")[0]
        return Problem.generate(f"{kind}-{TINY_POINTS}", self.workload.folder.parent)

    def command(self, ferrot: Path, backend: str) -> Command:
        return [ferrot, "solve", *command.problem(self.workload), "--backend", backend, "--json"]
