"""Tests memory budgets, float32 cost matrices, and Gromov-Wasserstein with features and on large inputs."""

import pickle
import subprocess
import sys

import ferrot
import numpy as np
import pytest

PEAK = """
import numpy as np, ferrot
def memory(key):
    return next(1024 * int(line.split()[1]) for line in open("/proc/self/status") if line.startswith(key))
M = np.random.default_rng(0).random((5000, 5000), dtype=np.float32)
before = memory("VmRSS")
assert ferrot.solve(M, reg=0.01, backend="cpu", memory_budget=3e7).status == "converged"
print((memory("VmHWM") - before - 3e7) / M.nbytes)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux reports the peak")
def test_float32_costs_add_twice_their_size():
    added = float(subprocess.run([sys.executable, "-c", PEAK], capture_output=True, check=True, text=True).stdout)
    # `added` is the extra memory in multiples of the matrix's size. The 0.15 allows for code pages and vectors.
    assert added < 2.15


def test_float32_costs_in_any_layout_solve_as_float64():
    M = np.random.default_rng(1).random((60, 90), dtype=np.float32)
    for costs in (M, M.T, M[::2, ::-3], M.astype(">f4")):
        assert ferrot.solve(costs, reg=0.02).value == ferrot.solve(costs.astype(float), reg=0.02).value
    result = ferrot.solve(M, reg=0.02)
    expected = result.lazy_plan.to_dense()
    M[:] = 0
    np.testing.assert_array_equal(result.plan, expected)


def test_the_budget_changes_no_result():
    x, y = np.random.default_rng(2).random((2, 1100, 8))
    values = {ferrot.solve_sample(x, y, reg=0.02, backend="cpu", memory_budget=b).value for b in (0, 2e6, np.inf, None)}
    assert len(values) == 1
    for bad in (-1, "1GB", np.nan):
        with pytest.raises(ValueError, match="memory_budget"):
            ferrot.solve_sample(x, y, memory_budget=bad)


def test_features_as_points_are_their_squared_distances():
    x, y, u, v = np.random.default_rng(3).random((4, 40, 3))
    M = ((u[:, None] - v) ** 2).sum(-1)
    Ca, Cb = (np.linalg.norm(z[:, None] - z, axis=-1) for z in (x, y))
    options = dict(reg=0.02, alpha=0.3, unbalanced=1.0, tol=1e-6)
    for solve, spaces in ((ferrot.solve_gromov_sample, (x, y)), (ferrot.solve_gromov, (Ca, Cb))):
        found, expected = solve(*spaces, features=(u, v), **options), solve(*spaces, M, **options)
        np.testing.assert_allclose(found.plan, expected.plan, atol=1e-6)
        assert (found.value, found.value_linear) == pytest.approx((expected.value, expected.value_linear), rel=1e-4)
        assert found.value_error == pickle.loads(pickle.dumps(found)).distance_error == 0
    for arguments in (dict(M=M, features=(u, v)), dict(features=u), dict(features=(u, v[:5]))):
        with pytest.raises(ValueError, match="features"):
            ferrot.solve_gromov_sample(x, y, **arguments)


def test_a_large_fused_problem_states_its_errors():
    rng = np.random.default_rng(4)
    x, y = rng.random((10_500, 2)), rng.random((200, 2))
    result = ferrot.solve_gromov_sample(x, y, metric="euclidean", features=(x, y), unbalanced=1.0)
    assert result.status == "converged"
    assert 0 < result.distance_error < 0.05
    assert 0 < result.value_error < 0.01 * result.value
    assert np.linalg.norm(result.lazy_plan.barycentric_map() - x, axis=1).mean() < 0.1


def test_distances_that_no_factors_fit_are_not_converged():
    x, y = np.random.default_rng(5).random((2, 10_100, 2))
    with pytest.warns(ferrot.ConvergenceWarning, match="over 10% off"):
        result = ferrot.solve_gromov_sample(x, y[:100], metric="knn:1", reg=1.0, unbalanced=1.0)
    assert result.status == "approximate" and result.distance_error > 0.45


def test_gradients_of_large_spaces_are_refused_before_the_solve():
    x = np.random.default_rng(6).random((10_100, 2))
    with pytest.raises(ValueError, match="gradients take at most"):
        ferrot.gromov_loss(x, x[:100], metric="euclidean", gradients=True)


@pytest.mark.parametrize("solve", [ferrot.solve_gromov_sample, ferrot.gromov_loss])
def test_a_gromov_plan_that_has_lost_its_mass_names_a_strength_that_keeps_it(solve):
    x, y = np.random.default_rng(0).normal(size=(2, 100, 2))
    with pytest.warns(UserWarning, match="lost nearly all its mass") as told:
        solve(x, 50 * y, metric="euclidean", reg=0.01, unbalanced=0.01)
    strength = float(str(told[-1].message).split("unbalanced=")[1].split()[0])
    assert ferrot.solve_gromov_sample(x, 50 * y, metric="euclidean", unbalanced=strength).mass > 0.5
