"""The ferrot command's arguments for a workload, and its runs under GNU time, which gives their peak memory."""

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
    """One process: what `--json` printed, and its peak memory."""

    report: dict[str, Any]
    megabytes: float


def run(folder: Path, *command: object) -> Run:
    # A child's peak as Python reports it would include this process's own memory.
    timed = ["time", "-f", "%M", *map(str, command), "--json"]
    done = subprocess.run(timed, cwd=folder, capture_output=True, text=True, check=False)
    if not done.stdout:
        raise SystemExit(done.stderr)
    return Run(json.loads(done.stdout), int(done.stderr.split()[-1]) / 1e3)


def take_turns(count: int, folder: Path, *commands: Sequence[object]) -> list[list[Run]]:
    """Each command's runs. Turns let a shared machine's noise fall on all alike."""
    turns = [[run(folder, *words) for words in commands] for _ in range(count)]
    return [list(runs) for runs in zip(*turns, strict=True)]


def problem(w: Workload) -> list[str]:
    """The workload's points, weights, epsilon and penalty, as arguments that hold in any folder."""
    x, y, a, b = (str(w.folder.resolve() / f"{name}.npy") for name in "xyab")
    return [x, y, "--weights-a", a, "--weights-b", b, *terms(w)]


def terms(w: Workload) -> list[str]:
    """The workload's epsilon and penalty, as options."""
    return ["--eps", str(w.eps), "--penalty", "balanced" if w.rho is None else f"kl:{w.rho}"]


def cells(runs: Sequence[Run]) -> str:
    """The status, the median time, the iterations and the peak memory, for a Markdown table."""
    seconds, peak = statistics.median(run.report["seconds"] for run in runs), max(run.megabytes for run in runs)
    return f"{runs[0].report['status']} | {seconds:.3g} | {runs[0].report['iterations']} | {peak:.0f} MB"
