"""Tests the main functions of the package: known answers, forms of input, errors, warnings and Ctrl-C."""

import _thread
import doctest
import inspect
import os
import pickle
import signal
import threading

import ferrot
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_matrix
from scipy.spatial.distance import cdist

EXACT = {"precision": "f64", "tol": 1e-10}
M = [[0, 1], [1, 0]]


@pytest.mark.parametrize("backend", ["cpu", "gpu", "reference"])
def test_a_known_answer(backend):
    if backend == "gpu" and os.environ.get("FERROT_SKIP_GPU_TESTS") == "1":
        pytest.skip("FERROT_SKIP_GPU_TESTS=1")
    result = ferrot.solve(M, reg=1, unbalanced=1, backend=backend, tol=1e-5)
    assert (result.status, result.backend) == ("converged", backend)
    assert result.value == pytest.approx(0.35681722, abs=1e-6)
    assert_allclose(result.plan[0], [0.32205357, 0.11847689], atol=1e-5)
    assert_allclose(result.plan, np.exp(np.add.outer(*result.potentials) - M) / 4, atol=1e-6)


def test_the_docstring_runs():
    assert tuple(doctest.testmod(ferrot)) == (0, 3)


def test_any_array_gives_the_same_answer():
    x, y = np.arange(12.0).reshape(6, 2), np.array([[1.0, 2.0], [7.0, 3.0]])
    unaligned = np.frombuffer(b"\0" + x.tobytes(), offset=1).reshape(6, 2)
    kinds = [x.astype(kind) for kind in (">f4", "f2", "u1", "i8", np.longdouble, object)]
    views = [np.asfortranarray(x), np.repeat(x, 2, 1)[:, ::2], x[::-1].copy()[::-1], unaligned]
    expected = ferrot.solve_sample(x, y).value
    for same in [*kinds, *views, x.tolist(), pd.DataFrame(x), pd.DataFrame(x).convert_dtypes(), csr_matrix(x)]:
        assert ferrot.solve_sample(same, y, pd.Series([1 / 6] * 6)).value == expected
    assert ferrot.solve_sample([0, 1], [[2], [3]], reg=0.01).value_linear == pytest.approx(4, abs=1e-2)


def test_named_columns_are_aligned_and_results_pickle(clouds):
    frame = pd.DataFrame(clouds[0], columns=["x", "y"])
    result = ferrot.solve_sample(frame, frame[["y", "x"]], reg=0.01, verbose=False)
    assert result.value == ferrot.solve_sample(frame, frame, reg=0.01).value
    assert_allclose(pickle.loads(pickle.dumps(result)).plan, result.plan)


def test_the_lazy_plan_is_the_dense_one(clouds):
    result = ferrot.solve_sample(*clouds, reg=0.01, unbalanced=(0.5, np.inf), **EXACT)
    plan, lazy, (x, y, _, b) = result.plan, result.lazy_plan, clouds
    assert_allclose(result.marginal_b, b)
    assert_allclose(lazy @ y, plan @ y)
    assert_allclose(x.T @ lazy, x.T @ plan)
    assert_allclose(lazy.T @ np.ones(12), result.marginal_b)
    assert_allclose(lazy.barycentric_map(), plan @ y / plan.sum(1)[:, None])
    assert_allclose(lazy.T.to_sparse(1e-3).toarray(), np.where(plan > 1e-3, plan, 0).T)
    assert 0.9999 <= result.sparse_plan.sum() / result.mass <= 1 + 1e-12
    assert (lazy.top_k(2)[0] == np.argsort(-np.asarray(lazy))[:, :2]).all()
    assert ferrot.solve([[0, np.inf], [0, 0]], unbalanced=1).lazy_plan.top_k(2)[0][0].tolist() == [0, -1]


def test_penalties_and_warm_starts(clouds):
    def solve(**options):
        return ferrot.solve_sample(*clouds, reg=0.02, **options, **EXACT)

    first = solve(unbalanced=0.3, unbalanced_type="hellinger")
    assert solve(unbalanced="power:0.3:0.5").value == pytest.approx(first.value)
    assert solve(unbalanced=([0.3] * 12, 0.3), unbalanced_type="hellinger").value == pytest.approx(first.value)
    assert solve(unbalanced="hellinger:0.3", potentials_init=first.potentials).n_iter <= 2


def test_batches(clouds):
    x, y, _, _ = clouds
    xs, ys = [x, x[:5]], [y, y[:3]]
    expected = [ferrot.solve_sample(*pair, reg=0.05, **EXACT).value for pair in zip(xs, ys, strict=True)]
    assert_allclose(ferrot.solve_sample_batch(xs, ys, 0.05, **EXACT).value, expected)
    costs = [cdist(*pair, "sqeuclidean") for pair in zip(xs, ys, strict=True)]
    assert_allclose(ferrot.solve_batch(costs, 0.05, **EXACT).value, expected)
    assert ferrot.solve_batch(np.stack([costs[0]] * 3)).plan.shape == (3, 12, 9)
    with pytest.raises(ValueError, match="problem 1: no feasible plan"):
        ferrot.solve_batch([M, M], a=[[0.5, 0.5], [1, 1]])


def test_losses_and_barycenters(clouds):
    x, y, a, b = clouds
    shifted = ferrot.sinkhorn_divergence(x, x + [0.5, 0], a, a, gradients=True, **EXACT)
    assert float(shifted) == pytest.approx(0.25)
    assert_allclose(shifted.grad_points[0], np.outer(a, [-1, 0]), atol=1e-7)
    energy = 2 * a @ cdist(x, y) @ b - a @ cdist(x, x) @ a - b @ cdist(y, y) @ b
    assert ferrot.mmd(*clouds, precision="f64").value == pytest.approx(energy)

    assert_allclose(ferrot.barycenter([x, x + 1], weights=[3, 1], reg=0.05, tol=1e-4).points, x + 0.25, atol=5e-3)
    images = np.zeros((2, 9, 9))
    images[0, 4, 2] = images[1, 4, 6] = 1
    assert ferrot.barycenter(images, grid=True, reg=2e-3).masses[4, 4] > 0.99
    assert ferrot.barycenter([[0.0], [2.0]], support=[0, 1, 2], reg=0.1).masses[1] > 0.99


def test_gromov_matches_a_rotated_copy(clouds):
    x = clouds[0]
    y = np.c_[x @ [[0.6, 0.8], [-0.8, 0.6]], np.zeros(12)][::-1]
    lazy = ferrot.solve_gromov_sample(x, y, reg=1e-3, unbalanced=1)
    dense = ferrot.solve_gromov(cdist(x, x), cdist(y, y), reg=1e-3)
    for result in (lazy, dense):
        assert (result.plan.argmax(1) == np.arange(12)[::-1]).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ferrot.solve_sample([[0.0], [np.nan]], [[1.0]]), "X_a: points: row 1, column 0 is NaN"),
        (lambda: ferrot.solve_sample([[0, 1], [2]], [[1, 1]]), "rows of one length"),
        (lambda: ferrot.solve_sample(pd.DataFrame({"name": ["p"], "x": [1]}), [[1]]), "real numbers"),
        (lambda: ferrot.solve_sample([1j], [1]), "complex"),
        (lambda: ferrot.solve_sample([], [1]), "empty"),
        (lambda: ferrot.solve_sample(np.ma.array([1, 2], mask=[0, 1]), [1]), "masked"),
        (lambda: ferrot.solve(M, [1, 1], [1, 2]), "a has mass 2 and b has mass 3"),
        (lambda: ferrot.solve(csr_matrix(M)), "absent pairs"),
        (lambda: ferrot.solve_batch(M), "3-D"),
        (lambda: ferrot.solve(M, reg=-1), "positive"),
        (lambda: ferrot.solve(M, max_iter=-1), "at least 1"),
        (lambda: ferrot.solve(M, unbalanced=1, unbalanced_type="L2"), "none of KL"),
        (lambda: ferrot.solve_gromov(M, M, unbalanced=1, reg_type="entropy"), "balanced"),
        (lambda: ferrot.solve(M, unbalanced=(1, 1), unbalanced_type="partial"), "one number"),
        (lambda: ferrot.mesh_distances(np.eye(3), [[0, 1, -2]]), "negative"),
        (lambda: ferrot.solve(M, backend="gpu", precision="f64"), "gpu auto or f32"),
        (lambda: ferrot.solve(np.broadcast_to(0.0, (10**5, 10**5))), "74.5 GiB"),
        (lambda: ferrot.solve_sample(np.arange(40_000), np.arange(40_000), reg=1e4).plan, "11.9 GiB"),
        (lambda: ferrot.solve_gromov(M, M, unbalanced="tv:1"), "kl or berg"),
    ],
)
def test_bad_input_is_a_value_error(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_an_unconverged_solve_warns_at_the_caller(clouds):
    with pytest.warns(ferrot.ConvergenceWarning, match="iteration_limit") as caught:
        assert ferrot.solve_sample(*clouds, max_iter=1).status == "iteration_limit"
    assert caught[0].filename == __file__


@pytest.mark.parametrize("function", [ferrot.solve_sample, ferrot.sinkhorn_divergence])
def test_ctrl_c_stops_a_solve(clouds, function):
    # Plain Sinkhorn would take hours here. The timer's thread needs the GIL, which the solve must release.
    x, y, a, b = clouds
    # Restore Python's SIGINT handler, because a shell starts background jobs with that signal ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.2, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        function(x, y, a, 2 * b, reg=1e-2, unbalanced=1e6, method="plain", precision="f64", max_iter=10**15)


@pytest.mark.parametrize(
    "name", [name for name in ferrot.__all__ if name.startswith(("solve", "gromov"))] + ["mmd", "Flow"]
)
def test_a_function_names_its_options(name):
    assert {"tol", "max_iter", "backend", "precision", "callback"} <= inspect.signature(
        getattr(ferrot, name)
    ).parameters.keys()
