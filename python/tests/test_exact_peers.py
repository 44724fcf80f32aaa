"""Tests exact (`reg=0`) and partial transport against POT and against a conic solver, Clarabel through CVXPY."""

import cvxpy
import ferrot
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist


def random_problem(seed, max_points):
    """Returns a random problem `(x, y, a, b, metric)`, whose two sizes are drawn independently below `max_points`.

    Odd seeds put the points on a lattice, so that costs tie. Multiples of 3 allow weights of 0.
    """
    rng = np.random.default_rng(seed)
    x, y = (rng.random((rng.integers(2, max_points), 2)) for _ in range(2))
    if seed % 2:
        x, y = np.round(3 * x) / 3, np.round(3 * y) / 3
    a, b = (rng.integers(0 if seed % 3 == 0 else 1, 4, len(points)) + np.eye(len(points))[0] for points in (x, y))
    return x, y, a / a.sum(), b / b.sum(), ["sqeuclidean", "euclidean", "cityblock"][seed // 3 % 3]


@pytest.mark.parametrize("seed", range(36))
def test_pots_network_simplex(seed):
    x, y, a, b, metric = random_problem(seed, 2_000 if seed < 8 else 200)
    costs, mass = cdist(x, y, metric), 0.3 + seed / 60
    for ours in (ferrot.solve_sample(x, y, a, b, metric, 0), ferrot.solve(costs, a, b, 0)):
        assert ours.value == pytest.approx(ot.emd2(a, b, costs, numItermax=10**8), rel=1e-9, abs=1e-14)
        assert (ours.potential_a[:, None] + ours.potential_b - costs).max() < 1e-11
    ours = ferrot.solve_sample(x, y, a, b, metric, 0, unbalanced=mass, unbalanced_type="partial")
    theirs = ot.partial.partial_wasserstein2(a, b, costs, mass, numItermax=10**8)
    assert ours.value == pytest.approx(theirs, rel=1e-9, abs=1e-14)


@pytest.mark.parametrize("penalty", ["kl:0.1", "tv:0.1", "range:0.6:1.3"])
@pytest.mark.parametrize("seed", range(12))
def test_a_conic_solver(seed, penalty):
    x, y, a, b, metric = random_problem(seed, 25)
    b, plan = 1.2 * b, cvxpy.Variable((len(a), len(b)), nonneg=True)
    objective, constraints = cvxpy.sum(cvxpy.multiply(cdist(x, y, metric), plan)), []
    for marginal, weights in ((cvxpy.sum(plan, 1), a), (cvxpy.sum(plan, 0), b)):
        if penalty.startswith("kl"):
            objective += 0.1 * cvxpy.sum(cvxpy.kl_div(marginal[weights > 0], weights[weights > 0]))
            constraints += [marginal[weights == 0] == 0] if (weights == 0).any() else []
        elif penalty.startswith("tv"):
            objective += 0.1 * cvxpy.norm1(marginal - weights)
        else:
            constraints += [marginal >= 0.6 * weights, marginal <= 1.3 * weights]
    theirs = cvxpy.Problem(cvxpy.Minimize(objective), constraints).solve("CLARABEL", tol_gap_abs=1e-9, tol_feas=1e-9)
    assert ferrot.solve_sample(x, y, a, b, metric, 0, unbalanced=penalty).value == pytest.approx(theirs, rel=1e-6)


def test_pots_counting_entropy(clouds):
    x, y, a, b = clouds
    costs, options = cdist(x, y, "sqeuclidean"), {"precision": "f64", "tol": 1e-9}
    ours = ferrot.solve(costs, a, b, 0.05, reg_type="entropy", unbalanced=0.5, **options)
    assert_allclose(
        ours.plan, ot.sinkhorn_unbalanced(a, b, costs, 0.05, 0.5, c=np.ones(costs.shape), stopThr=1e-12), atol=1e-8
    )


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_pots_conditional_gradient(seed, fused):
    rng = np.random.default_rng(seed)
    x, y, a, b = rng.random((20, 2)), rng.random((17, 3)), rng.dirichlet([5] * 20), rng.dirichlet([5] * 17)
    arguments = (cdist(x, x), cdist(y, y), rng.random((20, 17)) / 10 if fused else None, a, b)
    theirs = ot.solve_gromov(*arguments)
    ours = ferrot.solve_gromov(*arguments, reg=0, plan_init="product")
    assert_allclose(ours.plan, theirs.plan, atol=1e-9)
    assert ours.value == pytest.approx(theirs.value, rel=1e-9)
    assert ferrot.solve_gromov(*arguments, reg=0).value <= ours.value * (1 + 1e-12)
