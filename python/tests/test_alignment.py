"""Data frames are matched by their names and labels, in every function that takes them."""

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
    with pytest.warns(UserWarning, match="only the 2 columns that the inputs share"):
        assert value(X, Y.rename(columns={"Gene B": "D"}), A, B) == pytest.approx(value(x[:, ::2], y[:, ::2], a, b))
    with pytest.warns(UserWarning, match="names differ"):
        assert value(X, Y.add_prefix("other "), A, B) == pytest.approx(value(x, y, a, b))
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
    with pytest.warns(UserWarning, match="only counts its rows"):
        assert ferrot.mmd(numbered[::-1], Y, pd.Series(A.to_numpy()[::-1])).value == pytest.approx(expected)


def test_a_plan_maps_new_points_by_the_columns_that_it_took():
    with pytest.warns(UserWarning, match="share"):
        plan = ferrot.solve_sample(X, Y.iloc[:, 1:], reg=0.1).lazy_plan
        assert plan.barycentric_map(X.iloc[:, ::-1]) == pytest.approx(plan.barycentric_map(), abs=1e-4)
    with pytest.raises(ValueError, match='"Q" belongs to no point'):
        plan @ B.rename({"q": "Q"})
