"""Times entropic Gromov-Wasserstein between two single-cell assays, to the objective of a converged reference plan."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from . import ferrot
from .search import MAX_ITERATIONS, Timing, Trial, next_budget
from .solvers import timed
from .workloads import Array, populations

EPS, RHO = 1e-3, 0.1
# A plan is accepted when its objective exceeds the reference plan's by at most this fraction.
OBJECTIVE_TOLERANCE = 1e-3


@dataclass(frozen=True)
class AssayPair:
    """A Gromov-Wasserstein problem between two assays of the same cells, with uniform weights.

    `a` and `b` are the N x N distances within each assay, and row i is the same cell in both. `features` are the cells'
    coordinates in the second assay. `rho` is the KL strength, or None for a balanced problem.
    """

    a: Array
    b: Array
    features: Array
    rho: float | None

    def objective(self, plan: Array) -> float:
        """Returns the squared-loss distortion of `plan`, plus its entropic and marginal penalties.

        Each penalty is a tensorised divergence `KL(mu x mu | u x u)`, where `u` is uniform.
        """
        p, q, mass = plan.sum(1), plan.sum(0), plan.sum()

        def squared_kl(mu: Array) -> float:
            return float(2 * mass * (xlogy(mu, mu * mu.size).sum() - mass + 1) + (mass - 1) ** 2)

        distortion = p @ self.a**2 @ p + q @ self.b**2 @ q - 2 * (self.a @ plan @ self.b * plan).sum()
        return float(distortion + EPS * squared_kl(plan) + (self.rho or 0) * (squared_kl(p) + squared_kl(q)))

    def excess_objective(self, plan: Array, reference: float) -> float:
        """Returns the fraction by which the objective of `plan` exceeds `reference`, the converged objective.

        A balanced plan could lower its objective by violating its marginals, so the result is then at least a tenth of
        their L1 error.
        """
        error = max(np.abs(plan.sum(axis) - 1 / plan.shape[1 - axis]).sum() for axis in (0, 1))
        return float(max(self.objective(plan) / reference - 1, 0 if self.rho else error / 10, 1e-9))

    def foscttm(self, plan: Array) -> float:
        """Returns the FOSCTTM score, the mean fraction of cells closer than the true match. Lower is better.

        The first assay's cells are mapped to the second's features by barycentric projection.
        """
        gaps = cdist(plan @ self.features / plan.sum(1, keepdims=True), self.features)
        true, n = np.diag(gaps), len(gaps)
        return float(((gaps < true[:, None]).sum() + (gaps < true).sum()) / (2 * n * (n - 1)))


def hop_distances(features: Array) -> Array:
    """Returns the shortest-path hop counts in a nearest-neighbour graph, divided by the largest finite count.

    Each cell is joined to the nearest 10.5% of the cells by correlation distance. Disconnected pairs get 1.
    """
    nearest = np.argsort(cdist(features, features, "correlation"), 1)[:, : round(0.105 * len(features))]
    graph = np.zeros((len(features),) * 2)
    np.put_along_axis(graph, nearest, 1, 1)
    counts = dijkstra(graph, directed=False, unweighted=True)
    return np.asarray(np.minimum(counts / counts[np.isfinite(counts)].max(), 1))


def load(source: str) -> tuple[Array, Array]:
    """Returns the features of the two assays, with each row scaled to unit length.

    `source` is a folder with two files *_feat.npy, or a number of cells to generate.
    """
    if source.isdigit():
        rng = np.random.default_rng(1)
        cells = populations(int(source), rng)[0]
        x, y = (rng.normal(cells @ rng.normal(size=(30, dimension)), 0.2) for dimension in (19, 10))
    else:
        x, y = (np.load(path).astype(float) for path in sorted(Path(source).glob("*_feat.npy")))
    return x / np.linalg.norm(x, axis=1, keepdims=True), y / np.linalg.norm(y, axis=1, keepdims=True)


def tensors(pair: AssayPair, dtype: str) -> list[Any]:
    import torch

    torch.set_flush_denormal(True)
    uniform = [np.full(len(d), 1 / len(d)) for d in (pair.a, pair.b)]
    return [torch.from_numpy(v.astype(dtype)) for v in (pair.a, pair.b, *uniform)]


def unbalancedgw(pair: AssayPair, outer: int | None, inner: int, dtype: str) -> tuple[float, Any]:
    """Returns the seconds and the plan of the `unbalancedgw` package.

    If `outer` is None, it uses its own defaults.
    """
    from unbalancedgw.vanilla_ugw_solver import exp_ugw_sinkhorn

    a, b, p, q = tensors(pair, dtype)
    options = {"nits_plan": outer, "nits_sinkhorn": inner, "tol_plan": 0.0} if outer else {}
    return timed(lambda: exp_ugw_sinkhorn(p, a, q, b, eps=EPS, rho=pair.rho, **options))


def pot(pair: AssayPair, outer: int, inner: int, dtype: str) -> tuple[float, Any]:
    import ot

    a, b, p, q = tensors(pair, dtype)
    if pair.rho is None:
        options = {"max_iter": outer, "tol": 0.0, "numItermax": inner, "warmstart": True, "symmetric": True}
        return timed(lambda: ot.gromov.entropic_gromov_wasserstein(a, b, p, q, epsilon=2 * EPS, **options))
    # Each outer iteration of POT's unbalanced solver updates two plans. The first is the one returned.
    options = {"max_iter": outer, "tol": 0.0, "max_iter_ot": inner, "alpha": 0}
    solve = ot.gromov.fused_unbalanced_gromov_wasserstein
    return timed(lambda: solve(a, b, p, q, pair.rho, EPS, "kl", "sinkhorn", **options)[0])


def ott(pair: AssayPair, outer: int, inner: int, log: bool) -> tuple[float, Any]:
    import jax
    from ott.geometry.geometry import Geometry
    from ott.problems.quadratic.quadratic_problem import QuadraticProblem
    from ott.solvers.linear.sinkhorn import Sinkhorn
    from ott.solvers.quadratic.gromov_wasserstein import GromovWasserstein

    tau = 1.0 if pair.rho is None else pair.rho / (pair.rho + EPS)
    linear = Sinkhorn(lse_mode=log, max_iterations=inner)
    solver = GromovWasserstein(linear, epsilon=EPS, min_iterations=outer, max_iterations=outer, warm_start=True)

    def solve(a: Any, b: Any) -> Any:
        return solver(QuadraticProblem(Geometry(a), Geometry(b), tau_a=tau, tau_b=tau)).matrix

    inputs = [d.astype(np.float32) for d in (pair.a, pair.b)]
    compiled = jax.jit(solve).lower(*inputs).compile()
    return timed(lambda: jax.block_until_ready(compiled(*inputs)))


def configurations(pair: AssayPair) -> dict[tuple[str, str], Callable[[int], tuple[float, Any]]]:
    """Returns the peers' solvers by (library, configuration), with each library's likely fastest first.

    A solver takes a number of outer iterations, and returns the seconds and the plan. `inner` caps the Sinkhorn
    iterations within one outer iteration.
    """
    found: dict[tuple[str, str], Callable[[int], tuple[float, Any]]] = {}
    for inner in (30, 100):
        for dtype in ("float32", "float64"):
            name = f"{dtype}, {inner} inner"
            if pair.rho:
                found["unbalancedgw", name] = partial(unbalancedgw, pair, inner=inner, dtype=dtype)
            found["POT", name] = partial(pot, pair, inner=inner, dtype=dtype)
        found["OTT-JAX", f"log domain, {inner} inner"] = partial(ott, pair, inner=inner, log=True)
    return found


def measure(source: str, folder: Path, only: str, limit: float, rho: float | None) -> list[Timing]:
    x, y = load(source)
    pair = AssayPair(hop_distances(x), hop_distances(y), y, rho)
    folder.mkdir(parents=True, exist_ok=True)
    files = [folder / "a.npy", folder / "b.npy"]
    np.save(files[0], pair.a)
    np.save(files[1], pair.b)

    def run_ferrot(backend: str, tolerance: float) -> tuple[float, Array]:
        problem = ["--distances", "--eps", EPS, "--penalty", f"kl:{rho}" if rho else "balanced", "--init", "product"]
        options = ["--backend", backend, "--tol", tolerance, "--json", "--out", folder, "--save-plan"]
        return ferrot.run("ferrot", "gw", *files, *problem, *options)["seconds"], np.load(folder / "plan.npy")

    reference = pair.objective(run_ferrot("cpu", 1e-3)[1])

    def record(timing: Timing, iterations: int, seconds: float, plan: Any) -> None:
        plan = np.asarray(plan, float)
        timing.trials.append(Trial(iterations, seconds, pair.excess_objective(plan, reference)))
        if not np.isfinite(plan).all():
            timing.failure = "NaN in the plan"
        elif seconds == timing.seconds(OBJECTIVE_TOLERANCE):
            timing.note = (
                f"objective {pair.objective(plan):.5f}, mass {plan.sum():.3f}, FOSCTTM {pair.foscttm(plan):.3f}"
            )

    timings = []
    for backend, name, tolerances in (
        ("cpu", "loosest tolerance", 3 * [0.2, 0.1, 0.05, 0.02]),
        ("cpu", "default tolerance", 3 * [1e-3]),
        ("gpu", "default tolerance", [1e-3]),
    ):
        timings.append(Timing("ferrot", f"{backend}, {name}", failure="did not reach the reference objective"))
        for tolerance in tolerances:
            record(timings[-1], 0, *run_ferrot(backend, tolerance))

    warnings.simplefilter("ignore")
    limits: dict[str, float] = {}
    for (library, name), solver in configurations(pair).items():
        if not re.search(only, f"{library}, {name}"):
            continue
        timings.append(timing := Timing(library, name))
        try:
            solver(1)
            while not timing.failure and (budget := next_budget(timing.trials, OBJECTIVE_TOLERANCE)) is not None:
                record(timing, budget, *solver(budget))
                last = timing.trials[-1]
                spent = last.seconds > limits.get(library, limit) or budget >= MAX_ITERATIONS
                if timing.seconds(OBJECTIVE_TOLERANCE) == np.inf and spent:
                    timing.failure = f"objective off by {last.residual:.1e} after {last.seconds:.1f} s"
        except Exception as error:  # noqa: BLE001 (whatever a peer raises is its result)
            timing.failure = f"{type(error).__name__}: {error}"[:60]
        limits[library] = min(limits.get(library, limit), timing.seconds(OBJECTIVE_TOLERANCE))
    if rho and re.search(only, "unbalancedgw, float64, its defaults"):
        timings.append(Timing("unbalancedgw", "float64, its defaults", failure="did not reach the reference objective"))
        record(timings[-1], 0, *unbalancedgw(pair, None, 0, "float64"))
    return timings
