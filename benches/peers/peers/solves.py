"""Times `ferrot solve` alone, with its peak memory, and checks its residual in float64 on a sample of rows.

Run it from benches/peers as `python -m peers.solves`. It needs NumPy and GNU time. If `--ferrot` names several
programs, their runs are interleaved, so that the noise of a shared machine affects them equally.
"""

import argparse
import shlex
import tempfile
from pathlib import Path

import numpy as np

from . import command, workloads
from .workloads import Workload

SAMPLED_ROWS = 500


def sampled_residual(w: Workload, out: Path) -> float:
    """Estimates the marginal residual of the potentials saved in `out`, from `SAMPLED_ROWS` random points per side."""
    f, g = (np.load(out / f"potential_{side}.npy").ravel() for side in "ab")
    errors = []
    for (x, a, own), (y, b, other) in (((w.x, w.a, f), (w.y, w.b, g)), ((w.y, w.b, g), (w.x, w.a, f))):
        rows = np.random.default_rng(0).choice(len(x), min(len(x), SAMPLED_ROWS), replace=False)
        bias = other - (y**2).sum(1)
        ratios = [b @ np.exp((own[i] - x[i] @ x[i] + bias + 2 * (y @ x[i])) / w.eps) for i in rows]
        targets = np.ones(len(rows)) if w.rho is None else np.exp(-own[rows] / w.rho)
        errors.append(float(a[rows] @ np.abs(ratios - targets) / (a[rows] @ targets)))
    return max(errors)


def problem(w: Workload) -> list[str]:
    """Returns the `ferrot solve` arguments for the workload.

    If its folder has image_a.npy and image_b.npy, those are solved on their grid, whose longest side runs from 0 to 1.
    """
    on_grid = (w.folder / "image_a.npy").exists()
    return ["image_a.npy", "image_b.npy", "--grid", *command.objective_options(w)] if on_grid else command.problem(w)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="+", help="KIND-N or a folder, as run.sh takes them")
    parser.add_argument("--ferrot", type=Path, action="append", required=True, help="a ferrot binary; may be repeated")
    parser.add_argument(
        "--options",
        type=shlex.split,
        default="--backend cpu",
        help="options for ferrot solve, as in --options='--backend gpu'",
    )
    parser.add_argument("--runs", type=int, default=3, help="the runs to take the median of (default 3)")
    args = parser.parse_args()

    print("| workload | program | status | seconds | iterations | peak memory | residual |\n" + "|---" * 7 + "|")
    for name in args.workloads:
        with tempfile.TemporaryDirectory() as scratch:
            w = Workload.load(Path(name)) if Path(name).is_dir() else workloads.generate(name, Path(scratch, name))
            outs = [Path(scratch, f"out-{index}") for index in range(len(args.ferrot))]
            programs = list(zip(args.ferrot, outs, strict=True))
            solves = [
                [program.resolve(), "solve", *problem(w), "--out", out, *args.options] for program, out in programs
            ]
            for (program, out), runs in zip(
                programs, command.run_interleaved(args.runs, w.folder, *solves), strict=True
            ):
                cells = f"{command.table_cells(runs)} | {sampled_residual(w, out):.1e}"
                print(f"| {w.folder.name} | {program.name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
