"""Tests gradient flows, cone distances, Gromov-Wasserstein on graphs and its bounds, callbacks and float16 input."""

import ferrot
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path


@pytest.mark.parametrize("loss", ["divergence", "transport", "energy", "gaussian:0.5", "gw", "gw-divergence"])
def test_a_flow_descends_its_loss(clouds, loss):
    x, y, a, b = clouds
    reg = {} if loss in ("energy", "gaussian:0.5") else {"reg": 0.02}
    flow = ferrot.Flow(2 * x, y, a, b, loss=loss, **reg)
    values = [flow.loss.value, *(flow.step().value for _ in range(15))]
    assert np.all(np.diff(values) <= 1e-6) and values[-1] < 0.7 * values[0] and 0 < flow.step_share <= 1
    if loss == "divergence":
        assert_allclose(values[-1], ferrot.sinkhorn_divergence(flow.points, y, flow.masses, b, **reg).value, atol=1e-4)


def test_cone_distances_between_two_points():
    a, b, d = 0.5, 2.0, 0.7
    for cone, square in {
        "gaussian-hellinger:1": a + b - 2 * (a * b) ** 0.5 * np.exp(-(d**2) / 2),
        "wfr:1": a + b - 2 * (a * b) ** 0.5 * np.cos(d / 2),
        "partial:1:2": a * d**2 + b - a,
    }.items():
        assert_allclose(ferrot.cone_distance([0], [d], [a], [b], cone=cone).value, square**0.5, rtol=1e-6)
    with pytest.raises(ValueError, match="cone"):
        ferrot.cone_distance([0], [1], cone="wfr")


def test_a_geodesics_action_is_half_the_cost(clouds):
    result = ferrot.solve_sample(*clouds, reg=0)
    assert_allclose(result.action, result.value / 2)


def test_a_graph_is_its_shortest_paths():
    rng = np.random.default_rng(0)
    graphs = [np.triu(rng.random((n, n)) * (rng.random((n, n)) < 0.3), 1) + np.eye(n, k=1) for n in (10, 8)]
    graphs = [own + own.T for own in graphs]
    expected = ferrot.solve_gromov(*map(shortest_path, graphs), reg=0.2, tol=1e-7)
    for form in (np.array, csr_array):
        found = ferrot.solve_gromov_sample(*map(form, graphs), metric="graph", reg=0.2, tol=1e-7)
        assert_allclose(found.value, expected.value, rtol=1e-6)


def test_bounds_and_the_limit_enclose_the_distortion(clouds):
    x, y, a, b = clouds
    exact = ferrot.solve_gromov_sample(x, y, None, a, b, "euclidean", reg=0).value
    for bound in ("eccentricities", "global-histogram", "local-histograms"):
        assert 0 < ferrot.gromov_lower_bound(*clouds, "euclidean", bound=bound) <= exact
    dx, dy = (np.linalg.norm(own[:, None] - own, axis=2) for own in (x, y))
    limit = np.einsum("ikjl,i,k,j,l", np.subtract.outer(dx, dy) ** 2, a, a, b, b)
    found = ferrot.gromov_loss(*clouds, "euclidean", reg=np.inf, debiased=False, gradients=True)
    assert_allclose(found.value, limit, rtol=1e-5)
    assert exact < limit and found.grad_points[1].shape == y.shape


def test_the_kl_loss_is_its_definition(clouds):
    dx, dy = (0.1 + np.linalg.norm(own[:, None] - own, axis=2) for own in clouds[:2])
    losses = dx[..., None, None] * np.log(np.divide.outer(dx, dy)) - np.subtract.outer(dx, dy)
    for reg in (0, 0.05):
        found = ferrot.solve_gromov(dx, dy, reg=reg, loss="KL", tol=1e-7)
        assert_allclose(found.value_quad, np.einsum("ikjl,ij,kl", losses, found.plan, found.plan), rtol=1e-6)


SOLVES = {
    "solve": lambda x, y, **options: ferrot.solve_sample(x, y, reg=1e-3, **options),
    "exact": lambda x, y, **options: ferrot.solve_sample(
        np.tile(x, (9, 1)), np.tile(y, (9, 1)), reg=0, unbalanced=1.0, **options
    ),
    "assignment": lambda *_, **options: ferrot.solve_sample(
        *np.random.default_rng(0).random((2, 5_000, 2)), reg=0, **options
    ),
    "batch": lambda x, y, **options: ferrot.solve_sample_batch([x, x], [y, y], 1e-3, **options)[1],
    "divergence": lambda x, y, **options: ferrot.sinkhorn_divergence(x, y, reg=1e-3, **options),
    "gromov": ferrot.solve_gromov_sample,
    "barycenter": lambda x, y, **options: ferrot.barycenter([x, y], support=x, **options),
    "free barycenter": lambda x, y, **options: ferrot.barycenter([x, y], **options),
}


@pytest.mark.parametrize("solve", SOLVES.values(), ids=SOLVES)
def test_a_callback_watches_stops_and_raises(clouds, solve, capsys):
    seen = []
    assert solve(*clouds[:2], callback=seen.append).status == "converged"
    assert len(seen) > 1 and all(isinstance(own, ferrot.Progress) for own in seen)
    assert solve(*clouds[:2], callback=lambda progress: True).status == "cancelled"
    with pytest.raises(ZeroDivisionError):
        solve(*clouds[:2], callback=lambda progress: 1 / 0)
    assert capsys.readouterr().err == ""
    solve(*clouds[:2], verbose=True)
    bar = capsys.readouterr().err
    assert "residual" in bar and bar.endswith("\n") and bar.count("\n") == 1


def test_a_small_exact_solve_is_one_step_that_a_callback_can_cancel(clouds):
    found = ferrot.solve_sample(*clouds[:2], reg=0, callback=lambda progress: True)
    assert (found.status, found.n_iter) == ("cancelled", 1)


def test_a_callback_may_solve(clouds):
    inner = []
    ferrot.solve_sample(*clouds, callback=lambda _: inner.append(ferrot.solve_sample(*clouds).status))
    assert set(inner) == {"converged"}


@pytest.mark.parametrize("mass", [1, 7])
def test_half_precision_weights_may_miss_by_their_rounding(clouds, mass):
    x, y, a, b = clouds
    expected, halves = (
        ferrot.solve_sample(x, y, mass * a, mass * b, reg=0).value,
        [np.half(mass * own) for own in (a, b)],
    )
    for weights in (halves, (halves[0], mass * b)):
        assert_allclose(ferrot.solve_sample(np.half(x), y, *weights, reg=0).value, expected, rtol=5e-3)
    with pytest.raises(ValueError, match="mass"):
        ferrot.solve_sample(x, y, halves[0], 1.01 * mass * b)
