"""Tests bounds on the value, automatic precision, `scale_cost`, and warnings about lost mass and ignored options."""

import pickle

import ferrot
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

pytestmark = pytest.mark.filterwarnings("error")
X, Y = np.random.default_rng(0).normal(size=(2, 90, 400))
COSTS = ((X[:, None] - Y) ** 2).sum(-1)


def test_high_dimension_ends_in_f64_around_the_assignment():
    exact = COSTS[linear_sum_assignment(COSTS)].mean()
    for result in (ferrot.solve_sample(X, Y, reg=0.005), ferrot.solve_sample_batch([X], [Y], 0.005)[0]):
        lower, upper = result.value_bounds
        assert (result.status, result.precision) == ("converged", "f64")
        assert exact <= upper and lower <= result.value <= exact + 0.005 * np.log(90) + 1e-9
        assert pickle.loads(pickle.dumps(result)).value_bounds == (lower, upper)
    with pytest.warns(ferrot.ConvergenceWarning, match="f64 takes over"):
        assert ferrot.solve_sample(X, Y, reg=0.005, precision="f32", tol=1e-6).precision == "f32"


def test_the_bounds_follow_the_value_to_the_counting_measure():
    plain, counting = (ferrot.solve(COSTS, reg=20, reg_type=kind) for kind in ("KL", "entropy"))
    assert np.allclose(np.subtract(plain.value_bounds, counting.value_bounds), 20 * 2 * np.log(90), rtol=1e-12)


def test_a_divergence_has_bounds_and_what_has_none_says_so():
    lower, upper = ferrot.sinkhorn_divergence(X[:, :2], X[:, :2] + [3, 0]).value_bounds
    assert lower <= 9 <= upper < 9.2
    assert ferrot.mmd(X, Y).value_bounds is None
    assert ferrot.solve_gromov_sample(X[:9, :2], Y[:9, :3]).value_bounds is None


@pytest.mark.parametrize("statistic", ["mean", "median", "max"])
def test_scale_cost_gives_the_plan_of_the_scaled_costs(statistic):
    unit = getattr(np, statistic)(COSTS)
    expected = ferrot.solve(COSTS / unit, reg=0.05, unbalanced=1.0, tol=1e-6)
    options = {"reg": 0.05, "unbalanced": 1.0, "tol": 1e-6, "scale_cost": statistic}
    for found in (ferrot.solve(COSTS, **options), ferrot.solve_sample(X, Y, **options)):
        assert found.reg == pytest.approx(0.05 * unit, rel=1e-4)
        assert found.value == pytest.approx(unit * expected.value, rel=1e-4)
        assert np.allclose(found.plan, expected.plan, rtol=1e-3)
    with pytest.raises(ValueError, match="none of mean"):
        ferrot.solve(COSTS, scale_cost="mode")


def test_lost_mass_warns_with_a_strength_that_keeps_it():
    for function in (ferrot.solve_sample, ferrot.sinkhorn_divergence):
        with pytest.warns(UserWarning, match=r"lost nearly all.*unbalanced=[89]00 ") as caught:
            function(X, Y, unbalanced=1.0)
        assert caught[0].filename == __file__
    assert ferrot.solve_sample(X, Y, unbalanced=800.0).mass > 0.6


def test_no_option_is_ignored_silently():
    x, y = X[:9, :2], Y[:9, :2]
    for function in (ferrot.solve_sample, ferrot.sinkhorn_divergence, ferrot.solve_gromov_sample):
        with pytest.warns(UserWarning, match="unbalanced: has no effect"):
            function(x, y, unbalanced=1.0, unbalanced_type="semirelaxed")
        with pytest.warns(UserWarning, match="unbalanced_type: 'berg' has no effect"):
            function(x, y, unbalanced_type="berg")
    for function in (
        ferrot.mmd,
        ferrot.solve_gromov_sample,
        lambda x, y, **options: ferrot.barycenter([x, y], **options),
    ):
        with pytest.warns(UserWarning, match="method: 'translation-invariant' has no effect"):
            function(x, y, method="translation-invariant")
    with pytest.warns(UserWarning, match="alpha"):
        ferrot.solve_gromov_sample(x, y, alpha=0.2)
