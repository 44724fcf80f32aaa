"""Times ferrot on the CPU, on tasks that are not compared with another library.

Run it from benches/peers as `python -m peers.tasks`.
"""

import argparse
import csv
import statistics
import tempfile
from collections.abc import Callable, Iterator
from itertools import islice, product
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from . import command, workloads
from .command import Run
from .solvers import timed

# One row of the results table: (a description of the task, its runs, a remark).
Row = tuple[str, list[Run], str]
CPU = ("--backend", "cpu")
CLOUDS = ("x.npy", "y.npy")


def ratio(runs: list[Run], others: list[Run]) -> float:
    """Returns the median ratio of the seconds of each of `runs` to the seconds of the matching run in `others`."""
    turns = zip(runs, others, strict=True)
    return float(statistics.median(a.report["seconds"] / b.report["seconds"] for a, b in turns))


def on_cpu(count: int, folder: Path, *commands: list[object]) -> list[list[Run]]:
    return command.run_interleaved(count, folder, *([*words, *CPU] for words in commands))


def losses(program: Path, folder: Path) -> Iterator[Row]:
    problem = command.problem(workloads.generate("cells-10000", folder))
    solves, divergences = on_cpu(
        5, folder, [program, "solve", *problem], [program, "divergence", *problem, "--gradient", "--out", "out"]
    )
    yield "a divergence and its gradients, cells-10000", divergences, f"{ratio(divergences, solves):.2f} solves"

    problem = command.problem(workloads.generate("shapes-10000", folder))
    solves, flows = on_cpu(3, folder, [program, "solve", *problem], [program, "flow", *problem, "--steps", 10])
    yield "ten steps of a flow, shapes-10000", flows, f"{ratio(flows, solves):.1f} solves"


def python(program: Path, folder: Path) -> Iterator[Row]:
    import ferrot

    w = workloads.generate("shapes-10000", folder)
    solves, ratios = [], []
    for _ in range(15):
        solves.append(command.run(folder, program, "solve", *command.problem(w), *CPU))
        call = timed(lambda: ferrot.solve_sample(w.x, w.y, w.a, w.b, reg=w.eps, unbalanced=w.rho, backend="cpu"))
        ratios.append(call[0] / solves[-1].report["seconds"])
    yield "shapes-10000", solves, f"a call from Python takes {statistics.median(ratios):.2f} times as long"


def default_epsilon(program: Path, folder: Path) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    for dimension, kind, size in product((2, 3), ("uniform", "normal", "Student-t"), (10**4, 10**5, 10**6)):
        if kind == "Student-t" and size > 10**5:
            continue
        if kind == "uniform":
            x, y = rng.random((size, dimension)), rng.random((size, dimension)) ** 1.5
        elif kind == "normal":
            x, y = rng.normal(size=(size, dimension)), 0.8 * rng.normal(size=(size, dimension)) + 0.5
        else:
            x, y = rng.standard_t(2, (size, dimension)), rng.standard_t(2, (size, dimension))
        np.save(folder / "x.npy", x)
        np.save(folder / "y.npy", y)
        (runs,) = on_cpu(3 if size < 10**5 else 1, folder, [program, "solve", *CLOUDS])
        yield f"{size} {kind} points in {dimension}-D", runs, "at the default ε"


def exact(program: Path, folder: Path) -> Iterator[Row]:
    for name, options in (
        ("shapes-10000", ["--penalty", "kl:0.1"]),
        ("shapes-10000", ["--mass", "0.7"]),
        ("balanced-10000", ["--cost", "cityblock"]),
        ("balanced-10000", []),
        ("balanced-100000", []),
        ("balanced-1000000", []),
    ):
        count = 3 if len(workloads.generate(name, folder).x) <= 10_000 else 1
        (runs,) = on_cpu(count, folder, [program, "solve", *CLOUDS, "--eps", 0, *options])
        yield f"{name} at ε = 0, uniform weights", runs, " ".join(options)


def matrix(program: Path, folder: Path) -> Iterator[Row]:
    w = workloads.generate("cells-5000", folder)
    np.save(folder / "costs.npy", cdist(w.x, w.y, "sqeuclidean").astype(np.float32))
    problem = [
        "--cost-matrix",
        "costs.npy",
        "--weights-a",
        "a.npy",
        "--weights-b",
        "b.npy",
        *command.objective_options(w),
    ]
    for budget in ("1GiB", "0"):
        (runs,) = on_cpu(3, folder, [program, "solve", *problem, "--memory-budget", budget])
        yield "cells-5000 as a matrix of 100 MB", runs, f"a budget of {budget}"


def gromov(program: Path, folder: Path) -> Iterator[Row]:
    gw: list[object] = [program, "gw", *CLOUDS, "--penalty", "kl:0.1"]
    for name, metric in (("shapes-2000", "euclidean"), ("shapes-20000", "sqeuclidean")):
        workloads.generate(name, folder)
        yield f"gw on the points of {name}", on_cpu(1, folder, [*gw, "--metric", metric])[0], metric

    rng = np.random.default_rng(1)
    surface = workloads.lumpy_sphere(50_000, rng)
    order = rng.permutation(len(surface))
    np.save(folder / "x.npy", surface)
    np.save(folder / "y.npy", Rotation.from_rotvec([0.5, 1.0, 1.5]).apply(surface)[order])
    for metric in ("euclidean", "knn:30"):
        (runs,) = on_cpu(1, folder, [*gw, "--metric", metric, "--matches", "matches.csv"])
        with (folder / "matches.csv").open() as table:
            partners = [int(row["partner_1"]) for row in islice(csv.DictReader(table), len(surface))]
        misses = np.linalg.norm(surface[order[partners]] - surface, axis=1)
        remark = (
            f"{metric}; distance_error {runs[0].report['distance_error']:.3f}; the best partner is a point's own image "
            f"for {np.mean(misses == 0):.0%}, and on average {misses.mean():.2g} from it"
        )
        yield "gw from 50,000 points of a surface to a turned copy", runs, remark


def ranks(program: Path, folder: Path) -> Iterator[Row]:
    """Times a solve on one MPI rank and on two, with one thread per rank. `program` must have the feature `mpi`."""
    launch = ["env", "RAYON_NUM_THREADS=1", "mpirun", "--allow-run-as-root", "-n"]
    for name, method, count in (("cells-10000", "plain", 1), ("cells-40000", "auto", 3)):
        w = workloads.generate(name, folder)
        solve = [program, "solve", *command.problem(w), "--method", method, "--mpi"]
        one, two = on_cpu(count, folder, [*launch, 1, *solve], [*launch, 2, *solve])
        yield f"{name}, {method}, one rank", one, ""
        yield f"{name}, {method}, two ranks", two, f"{ratio(one, two):.2f} times as fast"


TASKS: dict[str, Callable[[Path, Path], Iterator[Row]]] = {
    task.__name__: task for task in (losses, python, default_epsilon, exact, matrix, gromov, ranks)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="+", choices=TASKS)
    parser.add_argument("--ferrot", type=Path, required=True, help="the ferrot binary to time")
    args = parser.parse_args()

    print("| task | status | seconds | iterations | peak memory | |\n" + "|---" * 6 + "|")
    for task in args.tasks:
        with tempfile.TemporaryDirectory() as folder:
            for name, runs, remark in TASKS[task](args.ferrot.resolve(), Path(folder)):
                print(f"| {name} | {command.table_cells(runs)} | {remark} |", flush=True)


if __name__ == "__main__":
    main()
