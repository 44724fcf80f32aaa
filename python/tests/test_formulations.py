"""Tests exact, partial and semi-relaxed transport, interpolation, the Gromov loss, mesh distances and barycenters."""

import pickle

import ferrot
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock", "cosine"])
def test_a_batch_of_exact_solves_is_scipys_assignments(metric):
    x, y = np.random.default_rng(1).normal(size=(2, 6, 64, 5))
    for first, second, result in zip(x, y, ferrot.solve_sample_batch(x, y, reg=0, metric=metric), strict=True):
        costs = cdist(first, second, metric)
        rows, columns = linear_sum_assignment(costs)
        assert_allclose(result.value_bounds, costs[rows, columns].mean(), rtol=1e-11)
        assert (result.sparse_plan.indices == columns).all() and result.reg == 0
        assert_allclose(pickle.loads(pickle.dumps(result)).plan, np.eye(64)[columns] / 64)


@pytest.mark.parametrize("reg", [0, 0.05])
def test_a_mass_and_a_free_side(clouds, reg):
    x, y, a, b = clouds
    partial = ferrot.solve_sample(*clouds, reg=reg, unbalanced=0.4, unbalanced_type="partial")
    assert partial.mass == pytest.approx(0.4) and (partial.marginal_a <= 1.01 * a).all()
    assert ferrot.solve_sample(x, y, a, 2 * b, reg=reg, unbalanced_type="partial").mass == pytest.approx(1, abs=1e-3)
    free = ferrot.solve_sample(*clouds, reg=reg, unbalanced=(None, 0))
    assert_allclose(free.marginal_a, a, rtol=1e-5)
    stored = ferrot.solve(cdist(x, y, "sqeuclidean"), a, b, reg, unbalanced_type="semirelaxed")
    assert free.value == pytest.approx(stored.value, rel=1e-5)
    assert free.value < ferrot.solve_sample(*clouds, reg=reg).value


def test_an_interpolation_has_the_mean_in_between(clouds):
    x, y, a, b = clouds
    particles = ferrot.solve_sample(*clouds, reg=0).interpolate(0.3)
    assert_allclose(particles.masses @ particles.positions, 0.7 * a @ x + 0.3 * b @ y)
    ends = ferrot.solve_sample(x, y, a, 2 * b, "wfr:0.5", 0, unbalanced=1).interpolate(1)
    assert ends.masses.sum() == pytest.approx(2)


def test_the_gradient_of_a_gromov_loss_is_its_slope(clouds):
    x, y, a, b = clouds
    options = {"reg": 0.05, "unbalanced": 1.0, "plan_init": "product", "precision": "f64", "tol": 1e-9}
    direction = np.random.default_rng(2).normal(size=x.shape)
    found = ferrot.gromov_loss(*clouds, gradients=True, **options)
    ahead, behind = (ferrot.gromov_loss(x + step * direction, y, a, b, **options).value for step in (1e-5, -1e-5))
    assert (found.grad_points[0] * direction).sum() == pytest.approx((ahead - behind) / 2e-5, abs=1e-6)
    matrices = [cdist(points, points, "sqeuclidean") for points in (x, y)]
    biased = ferrot.gromov_loss(*matrices, a, b, "precomputed", debiased=False, gradients=True, **options)
    assert biased.value == pytest.approx(ferrot.solve_gromov_sample(x, y, None, a, b, method="plain", **options).value)
    assert biased.grad_points[1].shape == (9, 9)


def test_mesh_distances_cross_the_faces():
    square = [[0, 0], [1, 0], [1, 1], [0, 1]]
    assert_allclose(ferrot.mesh_distances(square, [[0, 1, 2], [0, 2, 3]]), cdist(square, square))


def test_a_barycenter_on_a_cost_matrix_is_that_on_its_points():
    line = np.linspace(0, 1, 30)
    bumps = [np.exp(-(((line - centre) / 0.1) ** 2)) for centre in (0.3, 0.7)]
    options = {"reg": 0.01, "unbalanced": 0.2, "unbalanced_type": "hellinger", "tol": 1e-5}
    found = ferrot.barycenter(bumps, M=(line[:, None] - line) ** 2, **options)
    assert_allclose(found.masses, ferrot.barycenter([line, line], bumps, support=line, **options).masses, atol=1e-3)
