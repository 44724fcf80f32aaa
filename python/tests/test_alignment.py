"""Tests that every function aligns pandas inputs by their column names and row labels, not by position."""

import pickle

import ferrot
import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.random((6, 3)), list("abcdef"), ["Gene A", "Gene B", "Gene C"])
Y = pd.DataFrame(RNG.random((5, 3)), list("pqrst"), X.columns)
A, B = pd.Series(RNG.dirichlet([3] * 6), X.index), pd.Series(RNG.dirichlet([3] * 5), Y.index)


def distances(x, y):
    return pd.DataFrame(np.linalg.norm(x.to_numpy()[:, None] - y.to_numpy(), axis=2), x.index, y.index)


def flipped(frame):
    return frame.iloc[::-1, ::-1]


BETWEEN_CLOUDS = {
    "solve_sample": lambda *given: ferrot.solve_sample(*given, reg=0.1).value,
    "batch": lambda x, y, a, b: ferrot.solve_sample_batch([x], [y], 0.1, [a], [b])[0].value,
    "divergence": lambda *given: ferrot.sinkhorn_divergence(*given, reg=0.1).value,
    "mmd": lambda *given: ferrot.mmd(*given).value,
    "cone": lambda *given: ferrot.cone_distance(*given, cone="wfr:1").value,
    "flow": lambda *given: ferrot.Flow(*given, reg=0.1).loss.value,
    "barycenter": lambda x, y, a, b: ferrot.barycenter([x, y], [a, b], reg=0.1).points,
}


@pytest.mark.parametrize("value", BETWEEN_CLOUDS.values(), ids=BETWEEN_CLOUDS)
def test_columns_go_by_name_and_weights_by_label(value):
    x, y, a, b = (own.to_numpy() for own in (X, Y, A, B))
    renamed = Y.iloc[:, ::-1].set_axis(["GENE C", " gene b", "genea"], axis=1)
    assert value(X, renamed, A[::-1], B[::-1]) == pytest.approx(value(x, y, a, b))
    with pytest.raises(ValueError, match='"D" where the other input has "Gene B"'):
        value(X, Y.rename(columns={"Gene B": "D"}), A, B)
    with pytest.raises(ValueError, match="give arrays"):
        value(X, Y.add_prefix("other "), A, B)
    with pytest.raises(ValueError, match='"other a" belongs to no point'):
        value(X, Y, A.add_prefix("other "), B)
    with pytest.raises(ValueError, match='"C" belongs to no point, and it lacks the point "c"'):
        value(X, Y, A.rename({"c": "C"}), B)


def test_weights_follow_the_labels_of_a_cost_matrix():
    M = distances(X, Y)
    expected = ferrot.solve(M.to_numpy(), A.to_numpy(), B.to_numpy(), 0).value
    assert ferrot.solve(M, A[::-1], B[::-1], 0).value == pytest.approx(expected)
    assert ferrot.solve_batch([M], 0, [A[::-1]], [B[::-1]])[0].value == pytest.approx(expected)
    with pytest.raises(ValueError, match='b: it lacks the point "t"'):
        ferrot.solve(M, A, B[:4])
    square, histograms = distances(X, X), [A, A**2 / (A**2).sum()]
    expected = ferrot.barycenter([own.to_numpy() for own in histograms], M=square.to_numpy(), reg=0.1).masses
    assert ferrot.barycenter(
        [own[::-1] for own in histograms], M=square.iloc[:, ::-1], reg=0.1
    ).masses == pytest.approx(expected)


def test_gromov_matches_distances_features_costs_and_starts():
    Ca, Cb, M, start = (
        distances(X, X),
        distances(Y, Y),
        distances(X, Y) ** 2,
        pd.DataFrame(np.outer(A, B), X.index, Y.index),
    )
    plain = [own.to_numpy() for own in (Ca, Cb, M, A, B)]
    expected = ferrot.solve_gromov(*plain, plan_init=start.to_numpy(), reg=0.05).value
    given = {"a": A[::-1], "b": B[::-1], "plan_init": flipped(start), "reg": 0.05}
    assert ferrot.solve_gromov(Ca.iloc[:, ::-1], Cb, flipped(M), **given).value == pytest.approx(expected)
    fused = ferrot.solve_gromov_sample(X, Y, metric="euclidean", features=(flipped(X), Y[::-1]), **given)
    assert fused.value == pytest.approx(expected, 1e-4)


def test_an_index_that_only_counts_rows_does_not_reorder_weights():
    numbered, weights = X.reset_index(drop=True), A.reset_index(drop=True)
    expected = ferrot.mmd(X, Y, A).value
    assert ferrot.mmd(numbered, Y, weights[::-1]).value == ferrot.mmd(X, Y, weights).value == expected
    with pytest.raises(ValueError, match="only counts its rows"):
        ferrot.mmd(numbered[::-1], Y, weights)


def test_a_plan_maps_new_points_by_their_columns():
    plan = ferrot.solve_sample(X, Y, reg=0.1).lazy_plan
    assert plan.barycentric_map(X.iloc[:, ::-1]) == pytest.approx(plan.barycentric_map(), abs=1e-4)
    with pytest.raises(ValueError, match='lacks the other input.s columns "Gene A"'):
        plan.barycentric_map(X.iloc[:, 1:])
    with pytest.raises(ValueError, match='"Q" belongs to no point'):
        plan @ B.rename({"q": "Q"})


@pytest.mark.parametrize("has_default_index", [False, True])
def test_products_with_a_plan_go_by_label_from_either_side(has_default_index):
    x, y = (own.reset_index(drop=True) if has_default_index else own for own in (X, Y))
    plan = ferrot.solve_sample(x, y, reg=0.1).lazy_plan
    for own in (plan, pickle.loads(pickle.dumps(plan))):
        dense, shuffled = own.to_dense(), x.iloc[[2, 0, 1, 5, 3, 4]]
        assert np.asarray(shuffled.T @ own) == pytest.approx(x.to_numpy().T @ dense)
        assert np.asarray(shuffled["Gene A"] @ own) == pytest.approx(x["Gene A"].to_numpy() @ dense)
        assert own.apply(y.sort_values("Gene B")).to_numpy() == pytest.approx(dense @ y.to_numpy(), 1e-5)
    with pytest.raises(ValueError, match="belongs to no point"):
        x.T.rename(columns={x.index[0]: "other"}) @ plan


def test_strengths_and_starts_go_by_label():
    rho_a, rho_b = 0.1 + 10 * A, 0.1 + 10 * B
    for value in (
        lambda given: ferrot.solve_sample(X, Y, reg=0.1, unbalanced=given).value,
        lambda given: ferrot.solve(distances(X, Y), reg=0.1, unbalanced=given).value,
        lambda given: ferrot.solve_sample_batch([X], [Y], 0.1, unbalanced=given)[0].value,
        lambda given: ferrot.sinkhorn_divergence(X, Y, reg=0.1, unbalanced=given).value,
        lambda given: ferrot.Flow(X, Y, reg=0.1, unbalanced=given).loss.value,
    ):
        assert value((rho_a[::-1], rho_b[::-1])) == value((rho_a.to_numpy(), rho_b.to_numpy()))
    f, g = ferrot.solve_sample(X, Y, reg=0.01, tol=1e-9).potentials
    assert ferrot.solve_sample(X, Y, reg=0.01, potentials_init=(f, pd.Series(g, Y.index)[::-1])).n_iter <= 2


def test_labels_are_matched_among_themselves_where_the_points_have_none():
    p, line = pd.Series([0.6, 0.1, 0.1, 0.1, 0.1], list("abcde")), np.arange(5.0)
    found = ferrot.barycenter([p, p[::-1]], M=(line[:, None] - line) ** 2, reg=0.1)
    assert found.masses == pytest.approx(p.to_numpy(), abs=1e-3)
    straight, turned = (ferrot.solve_sample(line, line + 1, p, unbalanced=(own, 1.0)).value for own in (p, p[::-1]))
    assert straight == turned
    plan = ferrot.solve_sample(pd.Series(line, p.index).to_frame(), line + 1).lazy_plan
    assert np.array_equal(plan[p[::-1] > 0.5], plan[:1])
