"""Builds the ferrot command's arguments for a workload, and runs it under GNU time to measure its peak memory."""

import json
import statistics
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .workloads import Workload


@dataclass(frozen=True)
class Run:
    """One run of the ferrot command: the report that `--json` printed, and the peak memory in megabytes."""

    report: dict[str, Any]
    megabytes: float


def run(folder: Path, *command: object) -> Run:
    # Use GNU time, because the peak that Python reports for a child would include this process's own memory.
    timed = ["time", "-f", "%M", *map(str, command), "--json"]
    done = subprocess.run(timed, cwd=folder, capture_output=True, text=True, check=False)
    if not done.stdout:
        raise SystemExit(done.stderr)
    return Run(json.loads(done.stdout), int(done.stderr.split()[-1]) / 1e3)


def run_interleaved(count: int, folder: Path, *commands: Sequence[object]) -> list[list[Run]]:
    """Runs each command `count` times in `folder`, and returns a list of runs for each command.

    The commands are interleaved, so that the noise of a shared machine affects them equally.
    """
    turns = [[run(folder, *words) for words in commands] for _ in range(count)]
    return [list(runs) for runs in zip(*turns, strict=True)]


def problem(w: Workload) -> list[str]:
    """Returns the command's arguments for the workload's points, weights, epsilon and penalty, with absolute paths."""
    x, y, a, b = (str(w.folder.resolve() / f"{name}.npy") for name in "xyab")
    return [x, y, "--weights-a", a, "--weights-b", b, *objective_options(w)]


def objective_options(w: Workload) -> list[str]:
    """Returns the `--eps` and `--penalty` options for the workload."""
    return ["--eps", str(w.eps), "--penalty", "balanced" if w.rho is None else f"kl:{w.rho}"]


def table_cells(runs: Sequence[Run]) -> str:
    """Returns four cells of a Markdown table: the status, the median seconds, the iterations and the peak memory."""
    seconds, peak = statistics.median(run.report["seconds"] for run in runs), max(run.megabytes for run in runs)
    return f"{runs[0].report['status']} | {seconds:.3g} | {runs[0].report['iterations']} | {peak:.0f} MB"
