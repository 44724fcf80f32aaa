"""Runs the ferrot command under GNU time, for its report and its peak memory."""

import json
import statistics
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .workloads import Workload

CLOUDS = ["x.npy", "y.npy"]
WEIGHTS = ["--weights-a", "a.npy", "--weights-b", "b.npy"]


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


def terms(w: Workload) -> list[str]:
    """The workload's epsilon and penalty, as options."""
    return ["--eps", str(w.eps), "--penalty", "balanced" if w.rho is None else f"kl:{w.rho}"]


def cells(runs: Sequence[Run]) -> str:
    """The status, the median time, the iterations and the peak memory, for a Markdown table."""
    seconds, peak = statistics.median(run.report["seconds"] for run in runs), max(run.megabytes for run in runs)
    return f"{runs[0].report['status']} | {seconds:.3g} | {runs[0].report['iterations']} | {peak:.0f} MB"
