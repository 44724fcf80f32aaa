"""Times the ferrot command."""

import json
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from . import command
from .search import Timing, Trial
from .workloads import Workload


def run(program: str, *arguments: object) -> Any:
    """Runs `program`, a path within the release folder $FERROT_BUILD, and returns the JSON that it prints."""
    path = Path(os.environ["FERROT_BUILD"]) / program
    done = subprocess.run([path, *map(str, arguments)], capture_output=True, text=True, check=False)
    if not done.stdout:
        raise RuntimeError(done.stderr.strip().splitlines()[-1])
    return json.loads(done.stdout)


def solve(w: Workload, *options: object) -> Trial:
    with tempfile.TemporaryDirectory() as out:
        report = run("ferrot", "solve", *command.problem(w), "--json", "--out", out, *options)
        f, g = (np.load(Path(out) / f"potential_{side}.npy") for side in "ab")
    return Trial(report["iterations"], report["seconds"], w.residual(f, g))


def measure(w: Workload, backend: str, method: str, tolerance: float) -> Timing:
    """Times `ferrot solve` at `tolerance`, and at 10 and 100 times that for the plot of residual against time.

    A solve under 10 s is repeated twice, as the peers' are. One of 20 s or more runs only at `tolerance`.
    """
    timing = Timing("ferrot", f"{backend}, {method}")
    options = ("--backend", backend, "--method", method)
    try:
        last = solve(w, *options, "--tol", tolerance)
        factors = (100, 10, 1, 1) if last.seconds < 10 else (100, 10) if last.seconds < 20 else ()
        timing.trials = [last, *(solve(w, *options, "--tol", factor * tolerance) for factor in factors)]
        if last.residual > tolerance:
            timing.failure = f"stopped at residual {last.residual:.1e} after {last.seconds:.1f} s"
    except RuntimeError as error:
        timing.failure = str(error)[:100]
    return timing
