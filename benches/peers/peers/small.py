"""Times whole Python calls on small problems. Run it from benches/peers as `python -m peers.small`."""

import argparse
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import ferrot.pot
import lap
import numpy as np
import ot
from scipy.optimize import linear_sum_assignment

from .workloads import Array

SEEDS = 20
# A round of calls is repeated until the rounds total this many seconds. The fastest round is reported.
MIN_SECONDS = 0.3
Arguments = tuple[Array, ...]


def per_call(solve: Callable[..., Any], problems: Sequence[Arguments]) -> tuple[float, list[Any]]:
    """Returns the mean milliseconds per call of `solve` over `problems` in the fastest round, and the results."""
    rounds: list[float] = []
    while sum(rounds) < MIN_SECONDS:
        start = time.perf_counter()
        results = [solve(*arguments) for arguments in problems]
        rounds.append(time.perf_counter() - start)
    return 1e3 * min(rounds) / len(problems), results


def random_weights(size: int, rng: np.random.Generator) -> Array:
    weights = rng.uniform(0.5, 1.5, size)
    return np.asarray(weights / weights.sum())


def transport(sizes: Sequence[int]) -> None:
    """Prints the times of `emd` and the assignment solvers, on squared distances between two Gaussian clouds."""
    print("| points | dimension | ferrot | POT | SciPy | lap | random weights: ferrot | POT |\n" + "|---" * 8 + "|")
    for size in sizes:
        for dimension in (2, 30, 784):
            rng = np.random.default_rng(size)
            # Use many distinct problems, because the CPU's branch predictor would memorise a few repeated ones.
            count = max(3, 2**18 // size**2)
            costs = [(ot.dist(*rng.normal(size=(2, size, dimension))),) for _ in range(count)]
            equal, unequal = (
                [partial(library.emd, a, b, numItermax=10**9) for library in (ferrot.pot, ot)]
                for a, b in ([ot.unif(size)] * 2, [random_weights(size, rng) for _ in range(2)])
            )
            times = [per_call(solve, costs)[0] for solve in (*equal, linear_sum_assignment, lap.lapjv, *unequal)]
            print(f"| {size} | {dimension} | " + " | ".join(f"{own:.3g}" for own in times) + " |", flush=True)


def gromov_problem(kind: str, size: int, seed: int) -> Arguments:
    """Returns random arguments for POT's `gromov_wasserstein2`, or for its fused form if `kind` is "fused".

    The two matrices are distances within Gaussian clouds, except for the kinds "asymmetric" and "graphs".
    """
    rng = np.random.default_rng(seed)

    def community_graph() -> Array:
        communities = rng.integers(0, 3, size)
        edges = np.triu(rng.random((size, size)) < np.where(communities[:, None] == communities, 0.5, 0.1), 1)
        return np.asarray(edges + edges.T, float)

    matrices = [ot.dist(rng.normal(size=(size, dimension)), metric="euclidean") for dimension in (3, 2)]
    if kind == "asymmetric":
        matrices = list(rng.random((2, size, size)))
    elif kind == "graphs":
        matrices = [community_graph(), community_graph()]
    weights = [random_weights(size, rng) if kind == "random weights" else ot.unif(size) for _ in range(2)]
    features = [ot.dist(*rng.normal(size=(2, size, 4))) / 8] if kind == "fused" else []
    return (*features, *(own / own.max() for own in matrices), *weights)


def gromov(sizes: Sequence[int], seeds: int) -> None:
    print("| points | spaces | ferrot | POT | mean objective: ferrot | POT |\n" + "|---" * 6 + "|")
    for size in sizes:
        for kind in ("clouds", "random weights", "fused", "graphs", "asymmetric"):
            problems = [gromov_problem(kind, size, seed) for seed in range(seeds)]
            name = "fused_gromov_wasserstein2" if kind == "fused" else "gromov_wasserstein2"
            runs = [per_call(getattr(library.gromov, name), problems) for library in (ferrot.pot, ot)]
            cells = [*(f"{own:.3g}" for own, _ in runs), *(f"{np.mean(values):.5g}" for _, values in runs)]
            print(f"| {size} | {kind} | " + " | ".join(cells) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--transport", type=int, nargs="*", default=[8, 16, 64, 256, 1024, 2048], metavar="POINTS")
    parser.add_argument("--gromov", type=int, nargs="*", default=[20, 100], metavar="POINTS")
    parser.add_argument("--seeds", type=int, default=SEEDS, help="the problems of each kind for Gromov-Wasserstein")
    args = parser.parse_args()
    print("Milliseconds a call.\n")
    transport(args.transport)
    print()
    gromov(args.gromov, args.seeds)


if __name__ == "__main__":
    main()
