"""Tests the specialised exact solvers against SciPy and POT, on many sizes and on degenerate or badly scaled data."""

import ferrot
import ferrot.pot
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

CLOUDS = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "heavy tails": lambda rng, shape: rng.standard_t(1.5, size=shape),
    "duplicates": lambda rng, shape: rng.integers(0, 4, shape).astype(float),
    "one place": lambda rng, shape: np.broadcast_to(rng.random(shape[1]), shape),
    "far clusters": lambda rng, shape: rng.normal(size=shape) + 1e3 * rng.integers(0, 2, (shape[0], 1)),
    "far from the origin": lambda rng, shape: rng.random(shape) + 1e6,
    "far from each other": lambda rng, shape: rng.random(shape) + 1e3 * rng.random(shape[1]),
    "a line": lambda rng, shape: rng.random((shape[0], 1)) * np.ones(shape[1]),
    "tiny": lambda rng, shape: 1e-20 * rng.random(shape),
}
COSTS = {
    "uniform": lambda rng, shape: rng.random(shape),
    "negative": lambda rng, shape: -rng.exponential(size=shape),
    "tied": lambda rng, shape: rng.integers(0, 3, shape).astype(float),
    "constant": lambda _, shape: np.ones(shape),
    "rank one": lambda rng, shape: np.outer(rng.random(shape[0]), rng.random(shape[1])),
    "many scales": lambda rng, shape: 10 ** rng.uniform(-8, 8, shape),
    "big-M": lambda rng, shape: rng.random(shape) + 1e12 * (rng.random(shape) < 0.2),
}


def assert_optimal_vertex(plan, a, b, costs, expected):
    """Checks that `plan` is a vertex of the transport polytope between `a` and `b`, and that its cost is `expected`."""
    assert_allclose(plan.sum(1), a, atol=1e-13)
    assert_allclose(plan.sum(0), b, atol=1e-13)
    assert plan.min() >= 0
    assert np.count_nonzero(plan) < len(a) + len(b)
    assert (plan * costs).sum() == pytest.approx(expected, rel=1e-8, abs=0)


@pytest.mark.parametrize(("size", "dimension"), [(5, 2), (70, 30), (1_300, 2), (1_201, 4)])
@pytest.mark.parametrize("kind", CLOUDS)
def test_assignments_between_clouds(kind, size, dimension):
    rng = np.random.default_rng(size)
    x, y = (CLOUDS[kind](rng, (size, dimension)) for _ in range(2))
    costs, weights = cdist(x, y, "sqeuclidean"), np.full(size, 1 / size)
    found = ferrot.solve_sample(x, y, reg=0)
    assert found.status == "converged"
    # Centring each cloud shifts every assignment's cost equally, so the optimum is the same. It saves SciPy minutes.
    best = linear_sum_assignment(cdist(x - x.mean(0), y - y.mean(0), "sqeuclidean"))
    assert_optimal_vertex(found.plan, weights, weights, costs, costs[best].mean())
    assert found.value == pytest.approx(costs[best].mean(), rel=1e-8, abs=0)


@pytest.mark.parametrize("kind", COSTS)
def test_assignments_on_matrices(kind):
    rng = np.random.default_rng(0)
    for size in (1, 2, 7, 16, 47, 64, 203):
        costs, weights = COSTS[kind](rng, (size, size)), np.full(size, 1 / size)
        plan = ferrot.pot.emd(weights, weights, costs)
        assert_optimal_vertex(plan, weights, weights, costs, costs[linear_sum_assignment(costs)].mean())


@pytest.mark.parametrize("kind", sorted(COSTS.keys() - {"big-M", "many scales"}))
def test_any_weights_on_matrices(kind):
    rng = np.random.default_rng(1)
    for shape in ((1, 9), (9, 1), (3, 200), (17, 16), (24, 48), (150, 131)):
        for max_weight in (1, 2, 1_000):
            a, b = (np.r_[1, rng.integers(max_weight == 1, max_weight + 1, size - 1)] for size in shape)
            a, b, costs = a / a.sum(), b / b.sum(), COSTS[kind](rng, shape)
            plan, log = ferrot.pot.emd(a, b, costs, log=True)
            assert_optimal_vertex(plan, a, b, costs, ot.emd2(a, b, costs - costs.min()) + costs.min())
            assert (log["u"][:, None] + log["v"] - costs).max() < 1e-10
            assert log["u"] @ a + log["v"] @ b == pytest.approx(log["cost"], abs=1e-10)
            assert ferrot.pot.emd2(a, b, np.asfortranarray(costs)) == pytest.approx(log["cost"], abs=1e-12)


@pytest.mark.parametrize("size", [3, 60])
@pytest.mark.parametrize("bad", [np.nan, -np.inf])
def test_a_small_problem_is_checked_as_any_other(bad, size):
    weights, costs = np.full(size, 1 / size), np.random.default_rng(0).random((size, size))
    with pytest.raises(ValueError, match="cost"):
        ferrot.pot.emd(weights, weights, np.where(costs == costs.max(), bad, costs))
    with pytest.raises(ValueError, match="weight"):
        ferrot.pot.emd(np.r_[bad, weights[1:]], weights, costs)


def test_a_small_problem_avoids_its_infinite_costs():
    weights, costs = np.full(3, 1 / 3), np.array([[np.inf, 1, 5], [1, np.inf, 2], [4, 1, np.inf]])
    assert ferrot.pot.emd2(weights, weights, costs) == pytest.approx(7 / 3)


@pytest.mark.parametrize("kind", ["uniform", "tied"])
@pytest.mark.parametrize("seed", range(8))
def test_gromov_wasserstein_on_asymmetric_matrices_is_stationary(seed, kind):
    rng = np.random.default_rng(seed)
    first, second = (COSTS[kind](rng, (size, size)) for size in (3 + 4 * seed, 30))
    found = ferrot.solve_gromov(first, second, reg=0, plan_init="product")
    assert found.status == "converged"
    distortion = (first[:, None, :, None] - second[None, :, None, :]) ** 2
    gradient = np.einsum("ijkl,kl->ij", distortion, found.plan) + np.einsum("klij,kl->ij", distortion, found.plan)
    assert found.value == pytest.approx((gradient * found.plan).sum() / 2, rel=1e-10)
    frank_wolfe_gap = 2 * found.value - ot.emd2([], [], gradient)
    assert frank_wolfe_gap / found.value == pytest.approx(found.residual, abs=1e-8)
    assert found.residual <= 1e-3
