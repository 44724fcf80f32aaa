"""Tests each kind of `LazyPlan` against its dense matrix."""

import pickle

import ferrot
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator, svds
from scipy.stats import chi2

RNG = np.random.default_rng(0)
X, Y, Z = RNG.random((12, 2)), RNG.random((9, 2)), RNG.random((7, 2))
COSTS = ((X[:, None] - Y) ** 2).sum(2)
LEFT, RIGHT = RNG.random(12), RNG.random(9)


def entropic(x=X, y=Y):
    return ferrot.solve_sample(x, y, reg=0.05, unbalanced=0.5, tol=1e-9).lazy_plan


def with_dense(plan):
    return plan, plan.to_dense()


PLANS = {
    "points": lambda: with_dense(entropic()),
    "transposed": lambda: (entropic(Y, X).T, entropic(Y, X).to_dense().T),
    "matrix": lambda: with_dense(ferrot.solve(COSTS, reg=0.05, tol=1e-9).lazy_plan),
    "exact": lambda: with_dense(ferrot.solve_sample(X, Y, reg=0).lazy_plan),
    "grid": lambda: with_dense(
        ferrot.solve_sample(
            LEFT.reshape(3, 4), RIGHT.reshape(3, 3), grid=True, reg=0.1, unbalanced=1, tol=1e-9
        ).lazy_plan
    ),
    "gromov": lambda: with_dense(
        ferrot.solve_gromov_sample(X, Y, metric="euclidean", reg=0.1, precision="f64").lazy_plan
    ),
    "factored gromov": lambda: with_dense(ferrot.solve_gromov_sample(X, Y, reg=0.1, precision="f64").lazy_plan),
    "scaled": lambda: (entropic().scaled(LEFT, RIGHT), LEFT[:, None] * entropic().to_dense() * RIGHT),
    "multiple": lambda: (3 * entropic() / 2, 1.5 * entropic().to_dense()),
    "product": lambda: (entropic(X, Z) @ entropic(Z, Y), entropic(X, Z).to_dense() @ entropic(Z, Y).to_dense()),
}
each_plan = pytest.mark.parametrize("make", PLANS.values(), ids=PLANS)


@each_plan
def test_indexing_is_numpys(make):
    plan, dense = make()
    mask = np.arange(12) % 3 == 0
    keys = np.s_[3, -1, 2:9:2, [5, 0, 5], mask, ..., [], (2, 4), (slice(None), 1), (3, slice(1, 5))]
    for key in (*keys, np.s_[[1, 4], [0, 8]], np.s_[[1, 4], :3], np.s_[::-1, [2, 2]], np.ix_([1, 2, 3], [4, 0])):
        assert np.shape(plan[key]) == dense[key].shape
        assert_allclose(plan[key], dense[key], rtol=1e-6, atol=1e-14)
    with pytest.raises(IndexError):
        plan[12]


@each_plan
def test_sums_products_and_best_entries(make):
    plan, dense = make()
    for axis in (None, 0, 1, -1):
        assert_allclose(plan.sum(axis), dense.sum(axis), rtol=1e-6)
    assert_allclose(np.sum(plan), dense.sum(), rtol=1e-6)
    assert_allclose(plan @ Y, dense @ Y, rtol=1e-6)
    assert_allclose(LEFT @ plan, LEFT @ dense, rtol=1e-6)
    assert_allclose(plan.normalised().sum(1), 1, rtol=1e-6)
    assert_allclose(plan.top_k(2)[1], -np.sort(-dense)[:, :2], rtol=1e-6)
    assert_allclose(plan.to_sparse(1e-3).toarray(), dense * (dense > 1e-3), rtol=1e-6)
    for operator in (plan.to_linear_operator(), aslinearoperator(plan)):
        assert_allclose(operator.T @ X, dense.T @ X, rtol=1e-6)
    largest = svds(plan.to_linear_operator(), 1, v0=RIGHT, return_singular_vectors=False)
    assert_allclose(largest, np.linalg.norm(dense, 2), rtol=1e-5)


@each_plan
def test_samples_follow_the_masses(make):
    plan, dense = make()
    rows, columns = plan.sample(200_000, seed=1)
    counts, expected = np.bincount(9 * rows + columns, minlength=108), 200_000 * dense.ravel() / dense.sum()
    assert not counts[expected == 0].any()
    often = expected > 10
    assert ((counts - expected)[often] ** 2 / expected[often]).sum() < chi2.isf(1e-6, often.sum())
    assert_array_equal(plan.sample(50, seed=2), plan.sample(50, seed=np.random.default_rng(2)))
    assert not np.array_equal(plan.sample(50), plan.sample(50))
    assert plan.sample(0)[0].shape == (0,)


def test_a_large_plan_is_sampled_in_one_pass():
    x, y = np.random.default_rng(1).random((2, 6000, 2))
    result = ferrot.solve_sample(x, y, reg=0.01)
    rows, columns = result.lazy_plan.sample(6000, seed=0)
    costs = ((x[rows] - y[columns]) ** 2).sum(1)
    assert abs(costs.mean() - result.value_linear) < 5 * costs.std() / 6000**0.5


@pytest.mark.parametrize("reg", [0.05, 0])
def test_new_points_are_mapped_by_the_potential(reg):
    result = ferrot.solve_sample(X, Y, reg=reg, tol=1e-9)
    scores = result.potential_b - ((Z[:, None] - Y) ** 2).sum(2)
    shares = np.exp(scores / reg) if reg else scores == scores.max(1, keepdims=True)
    assert_allclose(result.lazy_plan.barycentric_map(Z), shares @ Y / shares.sum(1)[:, None], atol=1e-6)
    if reg:
        assert_allclose(result.lazy_plan.T.barycentric_map(Y), result.lazy_plan.T.barycentric_map(), atol=1e-6)


def test_a_product_maps_to_its_last_points():
    plan, dense = PLANS["product"]()
    assert_allclose(plan.barycentric_map(), dense @ Y / dense.sum(1)[:, None], rtol=1e-6)


def test_labels_follow_the_plan():
    x, y = pd.DataFrame(X, list("abcdefghijkl")), pd.DataFrame(Y, list("rstuvwxyz"), ["u", "v"])
    plan = entropic(x, y.to_numpy())
    assert list(plan.to_frame().columns) == list(range(9))
    plan, dense = with_dense(entropic(x, y))
    pd.testing.assert_frame_equal(plan.to_frame(), pd.DataFrame(dense, x.index, y.index))
    pd.testing.assert_frame_equal(plan.apply(y[::-1]), plan.to_frame() @ y)
    pd.testing.assert_series_equal(plan.T.apply(x[0]), (plan.to_frame().T @ x[0]).rename(0))
    assert type(plan @ y) is np.ndarray
    assert_allclose(x.T @ plan, X.T @ dense, rtol=1e-6)
    assert plan.matches()["b"].tolist() == plan.to_frame().idxmax(axis=1).tolist()
    assert list((plan @ plan.T).to_frame().columns) == list(x.index)
    assert list(ferrot.solve(pd.DataFrame(COSTS, x.index, y.index)).lazy_plan.to_frame().columns) == list(y.index)
    with pytest.raises(ValueError, match="different orders"):
        plan @ entropic(y[::-1], x)


def test_bad_input():
    plan = entropic()
    for call in (
        lambda: plan @ plan,
        lambda: plan @ X,
        lambda: plan.sample(-1),
        lambda: plan.sample(1.5),
        lambda: plan * -1,
        lambda: plan.scaled(RIGHT),
        lambda: plan.sum(2),
        lambda: (plan * 0).sample(1),
        lambda: plan.barycentric_map(np.ones((2, 3))),
        lambda: PLANS["matrix"]()[0].barycentric_map(X),
        lambda: PLANS["gromov"]()[0].barycentric_map(X),
    ):
        with pytest.raises(ValueError):
            call()


def test_new_points_are_aligned_by_name_and_masks_pick_entries():
    x, y = (pd.DataFrame(own, columns=["u", "v"]) for own in (X, Y))
    plan = pickle.loads(pickle.dumps(entropic(x, y))).T
    assert_allclose(plan.barycentric_map(y[["v", "u"]]), plan.barycentric_map(Y))
    dense = plan.to_dense()
    assert_allclose(plan[dense > 0.01], dense[dense > 0.01], rtol=1e-4)
