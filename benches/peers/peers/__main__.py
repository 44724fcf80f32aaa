"""Times ferrot, POT, OTT-JAX, GeomLoss, PyKeOps, MultiScaleOT and RegOT to the same residual, recomputed in float64."""

import argparse
import os
import re
import sys
from pathlib import Path

from . import barycenter, batch, exact, ferrot, gromov, loss, report, search, workloads
from .search import Timing
from .solvers import configurations


def compare(workload: workloads.Workload, only: str, tolerance: float, limit: float) -> list[Timing]:
    """Times ferrot, and each peer configuration that matches the regular expression `only`, on `workload`.

    A configuration is abandoned once it is slower than `limit` seconds or than its library's best time so far.
    """
    variants = [("cpu", "auto"), ("gpu", "auto"), ("cpu", "plain")]
    timings = [ferrot.measure(workload, backend, method, tolerance) for backend, method in variants]
    for library, names in configurations(workload.rho is None).items():
        best = limit
        for name in (name for name in names if re.search(only, f"{library}, {name}")):
            timings.append(search.measure(library, name, workload.folder, tolerance, best))
            best = min(best, timings[-1].seconds(tolerance))
            print(f"{library}, {name}: {timings[-1].failure or timings[-1].seconds(tolerance)}", file=sys.stderr)
    return timings


def find(name: str, out: Path) -> workloads.Workload:
    """Loads the workload in the folder `name`, or else generates the workload KIND-N under `out`."""
    return workloads.Workload.load(Path(name)) if Path(name).is_dir() else workloads.generate(name, out / name)


def main() -> None:
    parser = argparse.ArgumentParser(prog="run.sh", description=__doc__)
    parser.add_argument(
        "workloads",
        nargs="*",
        default=["shapes-10000", "cells-10000", "batch-1000", "barycenter-256"],
        help="shapes-N, sharp-N, balanced-N, fine-N, cells-N, batch-N, barycenter-N, ugw-N, gw-N, loss-BxNxD, "
        "ugw-FOLDER or gw-FOLDER with two files *_feat.npy, "
        "or a folder with x.npy, y.npy, a.npy, b.npy "
        'and a params.json such as {"eps": 0.001, "rho": 0.1}; '
        "exact-batch-N, or exact- before KIND-N or a folder to solve its points at epsilon = 0",
    )
    parser.add_argument("--tol", type=float, default=1e-3, help="the residual to reach (default 1e-3)")
    parser.add_argument("--limit", type=float, default=60, help="give up on a run after this many seconds")
    parser.add_argument(
        "--only", default="", help="run only the peers whose 'library, configuration' matches this regular expression"
    )
    parser.add_argument("--out", type=Path, default=Path(os.environ["FERROT_BUILD"]).parent / "peers")
    args = parser.parse_args()

    args.out.mkdir(parents=True, exist_ok=True)
    tables, curves = [], {}
    for name in args.workloads:
        (kind, _, size), tolerance = name.partition("-"), args.tol
        if kind == "barycenter" and size.isdigit():
            timings, tolerance = (
                barycenter.measure(int(size), args.out / name, args.only, args.limit),
                barycenter.DISTANCE_TOLERANCE,
            )
        elif kind in ("ugw", "gw"):
            name, rho, tolerance = (
                f"{kind}-{Path(size).name}",
                gromov.RHO if kind == "ugw" else None,
                gromov.OBJECTIVE_TOLERANCE,
            )
            timings = gromov.measure(size, args.out / name, args.only, args.limit, rho)
        elif kind == "batch" and size.isdigit():
            timings = batch.measure(int(size), args.out / name, args.only, args.tol)
        elif re.fullmatch(r"loss-\d+x\d+x\d+", name):
            timings, tolerance = loss.measure(tuple(map(int, size.split("x")))), loss.ANY_ERROR
        elif kind == "exact" and re.fullmatch(r"batch-\d+", size):
            timings, tolerance = (
                exact.measure_batch(int(size.partition("-")[2]), args.out / name),
                exact.VALUE_TOLERANCE,
            )
        elif kind == "exact":
            name, timings, tolerance = (
                f"exact-{Path(size).name}",
                exact.measure(find(size, args.out)),
                exact.VALUE_TOLERANCE,
            )
        else:
            workload = find(name, args.out)
            name = workload.folder.resolve().name
            timings = curves[name] = compare(workload, args.only, args.tol, args.limit)
            report.plot(curves, args.tol, args.out / "residual-against-time.png")
        tables.append(report.table(name, timings, tolerance))
        (args.out / "results.md").write_text("\n".join(tables))
        print(tables[-1], flush=True)


if __name__ == "__main__":
    main()
