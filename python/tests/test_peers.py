"""Tests the conversions that docs/python.md gives between ferrot's conventions and POT's, GeomLoss's and OTT-JAX's."""

import ferrot
import numpy as np
import ot
import pytest
import torch
from geomloss import SamplesLoss
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

EXACT = {"precision": "f64", "tol": 1e-10}
LONG = {"max_iter": 100_000, "tol": 1e-12}


@pytest.mark.parametrize(
    "options", [{}, {"reg_type": "entropy"}, {"unbalanced": 0.5}, {"unbalanced": (0.5, 2.0)}, {"metric": "euclidean"}]
)
def test_pot_solve(clouds, options):
    theirs = ot.solve_sample(*clouds, reg=0.05, **options, **LONG)
    ours = ferrot.solve_sample(*clouds, reg=0.05, **options, **EXACT)
    # POT's value omits the mass terms, sum(q) - sum(p), from each KL(p | q), so subtract them from ferrot's.
    strengths = np.sum(np.broadcast_to(options.get("unbalanced", 0), 2))
    assert ours.value - (0.05 + strengths) * (1 - ours.mass) == pytest.approx(theirs.value, abs=1e-7)
    for name in ("value_linear", "plan", "marginal_a", "marginal_b"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-7, err_msg=name)
    # POT's potentials are the logs of the scalings, f / reg. In a balanced problem they include the log weights too.
    logs = np.add.outer(*ours.potentials) / 0.05 + (0 if "unbalanced" in options else np.log(np.outer(*clouds[2:])))
    assert_allclose(logs, np.add.outer(*theirs.potentials), atol=1e-6)


def test_pot_batch(clouds):
    costs = np.stack([cdist(*clouds[:2]), cdist(*clouds[:2]) ** 2])
    theirs, ours = ot.solve_batch(costs, 0.05, method="log_sinkhorn", **LONG), ferrot.solve_batch(costs, 0.05, **EXACT)
    assert_allclose(ours.plan, theirs.plan, atol=1e-7)
    assert_allclose(ours.value_linear, theirs.value_linear, atol=1e-7)


@pytest.mark.parametrize("fused", [False, True])
def test_pot_gromov(clouds, fused):
    x, y, a, b = clouds
    arguments = (cdist(x, x), cdist(y, y), cdist(x, y) if fused else None, a, b)
    # POT solves a fused problem at 0.1 whatever reg is.
    theirs = ot.solve_gromov(*arguments, alpha=0.7, reg=0.1)
    ours = ferrot.solve_gromov(*arguments, alpha=0.7, reg=0.1, reg_type="entropy", plan_init="product", **EXACT)
    for name in ("value", "value_linear", "value_quad", "plan"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-6, err_msg=name)


def test_pot_unbalanced_gromov(clouds):
    x, y, a, b = clouds
    options = {"a": a, "b": b, "alpha": 1, "reg": 0.05, "unbalanced": 1.0}
    theirs = ot.solve_gromov(cdist(x, x), cdist(y, y), max_iter=2_000, tol=1e-10, **options)
    ours = ferrot.solve_gromov(cdist(x, x), cdist(y, y), plan_init="product", **options, **EXACT)
    assert_allclose(ours.plan, theirs.plan, atol=1e-5)
    assert ours.value == pytest.approx(theirs.value, abs=1e-6)


@pytest.mark.parametrize("reach", [None, 0.5])
def test_geomloss(clouds, reach):
    x, y, a, b = (torch.tensor(array) for array in clouds)
    theirs = SamplesLoss(blur=0.2, reach=reach, scaling=0.9995)(a, x, b, y)
    ours = ferrot.sinkhorn_divergence(*clouds, reg=2 * 0.2**2, unbalanced=reach and 2 * reach**2, **EXACT)
    assert ours.value == pytest.approx(2 * theirs.item(), rel=2e-3)
    for name, kernel in (("gaussian", "gaussian:0.2"), ("laplacian", "laplacian:0.2"), ("energy", "energy")):
        assert ferrot.mmd(*clouds, kernel).value == pytest.approx(
            2 * SamplesLoss(name, blur=0.2)(a, x, b, y).item(), rel=1e-3
        )


@pytest.mark.parametrize("tau", [1.0, 0.9])
def test_ott(clouds, tau):
    from ott.geometry.pointcloud import PointCloud
    from ott.solvers import linear

    x, y, a, b = clouds
    theirs = linear.solve(PointCloud(x, y, epsilon=0.05), a, b, tau_a=tau, tau_b=tau, threshold=1e-6)
    rho = None if tau == 1 else 0.05 * tau / (1 - tau)
    ours = ferrot.solve_sample(x, y, a, b, reg=0.05, reg_type="entropy", unbalanced=rho, **EXACT)
    assert_allclose(ours.plan, theirs.matrix, atol=1e-5)
