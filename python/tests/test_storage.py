"""Tests that results survive saving, pickling and copying, and that they work in new and forked processes."""

import copy
import dataclasses
import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import ferrot
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal

STORED = Path(__file__).parents[2] / "tests"
RNG = np.random.default_rng(0)
X, Y, A = RNG.random((12, 2)), RNG.random((9, 2)), np.append(RNG.random(11), 0)
COSTS = ((X[:, None] - Y) ** 2).sum(2)
DISTANCES = [np.linalg.norm(own[:, None] - own, axis=2) for own in (X, Y)]
SOLVES = {
    "points": lambda **own: ferrot.solve_sample(X, Y, **own),
    "weights": lambda **own: ferrot.solve_sample(
        X, Y, A, metric="euclidean", reg=0.1, unbalanced=(1 + A, "tv:0.3"), **own
    ),
    "scaled": lambda **own: ferrot.solve_sample(X, Y, reg=0.05, unbalanced=2, scale_cost="median", tol=1e-9, **own),
    "counting": lambda **own: ferrot.solve_sample(X, Y, A, reg=0.1, reg_type="entropy", unbalanced=1, **own),
    "partial": lambda **own: ferrot.solve_sample(X, Y, reg=0.05, unbalanced=0.6, unbalanced_type="partial", **own),
    "wfr": lambda **own: ferrot.solve_sample(X, Y, metric="wfr:0.1", reg=0.01, unbalanced=1, **own),
    "exact": lambda **own: ferrot.solve_sample(X, Y, reg=0, **own),
    "exact partial": lambda **own: ferrot.solve_sample(X, Y, reg=0, unbalanced=0.5, unbalanced_type="partial", **own),
    "matrix": lambda **own: ferrot.solve(np.where(COSTS > 0.8, np.inf, COSTS), unbalanced=1, **own),
    "f32 matrix with big-M costs": lambda **own: ferrot.solve(
        np.where(COSTS > 0.8, 1e30, COSTS).astype("f"), unbalanced=1, **own
    ),
    "grid": lambda **own: ferrot.solve_sample(A.reshape(3, 4), Y[:, 0].reshape(3, 3), grid=True, unbalanced=1, **own),
    "factored gromov": lambda **own: ferrot.solve_gromov_sample(X, Y, unbalanced=1, **own),
    "fused gromov": lambda **own: ferrot.solve_gromov_sample(X, Y, features=(X, Y), **own),
    "gromov": lambda **own: ferrot.solve_gromov_sample(X, Y, metric="euclidean", **own),
    "exact gromov": lambda **own: ferrot.solve_gromov(*DISTANCES, reg=0, **own),
    "exact gromov of points": lambda **own: ferrot.solve_gromov_sample(X, Y, reg=0, **own),
}
# The keys of `SOLVES` that leave `reg` at its default.
AT_DEFAULT_REG = {
    "points",
    "matrix",
    "f32 matrix with big-M costs",
    "grid",
    "factored gromov",
    "fused gromov",
    "gromov",
}


def outcome(call):
    """Returns `call()`, or NaN if it raises a ValueError."""
    try:
        return call()
    except ValueError:
        return np.nan


def check_same(found, expected):
    for field in dataclasses.fields(expected):
        if field.name != "lazy_plan":
            assert_equal(getattr(found, field.name), getattr(expected, field.name))
    for use in (
        lambda result: result.plan,
        lambda result: result.lazy_plan.T @ X,
        lambda result: result.lazy_plan[[3, 1]],
        lambda result: result.lazy_plan.barycentric_map(),
        lambda result: result.lazy_plan.T.barycentric_map(Y + 0.01),
        lambda result: result.interpolate(0.5).masses.sum(),
    ):
        assert_allclose(outcome(lambda: use(found)), outcome(lambda: use(expected)), rtol=1e-4, atol=1e-9)  # noqa: B023


@pytest.mark.parametrize("solve", SOLVES.values(), ids=SOLVES)
def test_results_come_back_whole(solve, tmp_path):
    result = solve()
    result.save(tmp_path / "result")
    loaded = ferrot.load(tmp_path / "result")
    for found in (loaded, pickle.loads(pickle.dumps(loaded)), copy.copy(result), copy.deepcopy(result)):
        check_same(found, result)
    check_same(pickle.loads(pickle.dumps(loaded)), result)


def test_other_results_and_plans(tmp_path):
    path, labels = tmp_path / "result", pd.MultiIndex.from_product([["a", "b", "c"], range(4)])
    for result in (ferrot.sinkhorn_divergence(X, Y, gradients=True), ferrot.barycenter([X, Y])):
        result.save(path)
        assert_equal(vars(ferrot.load(path)), vars(result))
    batch = ferrot.solve_sample_batch([X, X], [Y, Y + 1])
    batch.save(str(path))
    assert_allclose(ferrot.load(path).plan, batch.plan, rtol=1e-4, atol=1e-9)
    plan = ferrot.solve_sample(pd.DataFrame(X, labels), pd.DataFrame(Y, pd.date_range("2020", periods=9))).lazy_plan
    chain = (2 * plan).T.normalised() @ plan
    for own in (plan, chain):
        pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(own)).to_frame(), own.to_frame(), rtol=1e-4)
    assert os.listdir(tmp_path) == ["result"]


def test_the_stored_sample_of_version_2_opens():
    batch = ferrot.load(STORED / "cases" / "format-2.zip")
    for found, name in zip(batch, SOLVES, strict=True):
        # The default `reg` may differ between releases, so solve those cases again at the stored result's `reg`.
        expected = SOLVES[name](reg=found.reg) if name in AT_DEFAULT_REG else SOLVES[name]()
        assert_allclose(found.value, expected.value, rtol=1e-2)
        assert_allclose(found.lazy_plan.to_dense().sum(0), found.marginal_b, rtol=1e-4, atol=1e-9)
        assert_allclose(found.plan, expected.plan, atol=1e-2 * expected.plan.max())


def test_a_pickle_of_version_1_gets_a_lazy_plan():
    result = pickle.loads((STORED / "released" / "stored" / "results.pickle").read_bytes())["solve"]
    assert_allclose(result.lazy_plan @ Y, result.plan @ Y)
    assert_allclose(result.sparse_plan.toarray(), result.plan, atol=1e-6)


def run(script, *arguments, **environment):
    """Runs `script` in a new Python process, checks that it succeeds, and returns its standard error.

    Keyword arguments set environment variables, and None unsets one.
    """
    command = [sys.executable, "-c", script, *map(str, arguments)]
    environment = {key: value for key, value in {**os.environ, **environment}.items() if value is not None}
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, env=environment)
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_a_large_result_pickles_small_and_works_in_a_new_process(tmp_path):
    x, y = np.random.default_rng(0).random((2, 100_000, 2), np.float32)
    result = ferrot.solve_sample(x, y, reg=1e-5, unbalanced=1e-3, tol=1e-2)
    assert len(pickle.dumps(result)) < 3 * (x.nbytes + y.nbytes)
    (tmp_path / "result").write_bytes(pickle.dumps((result, y, result.lazy_plan @ y)))
    script = "import pickle, sys, numpy\nresult, y, product = pickle.load(open(sys.argv[1], 'rb'))\n"
    run(script + "assert numpy.allclose(result.lazy_plan @ y, product, rtol=1e-3, atol=1e-9)", tmp_path / "result")


def test_damaged_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "result"
    SOLVES["weights"]().save(path)
    data, rng = path.read_bytes(), np.random.default_rng(0)
    for place in rng.integers(len(data), size=200):
        for damaged in (data[:place], data[:place] + bytes([data[place] ^ 255]) + data[place + 1 :]):
            path.write_bytes(damaged)
            found = outcome(lambda: ferrot.load(path))
            assert found is np.nan or found.status == "converged"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format_version": 4}))
    with pytest.raises(ValueError, match="version 4"):
        ferrot.load(path)
    with pytest.raises(FileNotFoundError, match="absent"):
        SOLVES["points"]().save(tmp_path / "absent" / "result")


FORKS = """
import multiprocessing, sys, warnings, numpy, ferrot
warnings.simplefilter("ignore")
x, y = numpy.random.default_rng(0).normal(size=(2, 1024, 2))
first = ferrot.solve_sample(x, y, reg=0.1, backend=sys.argv[1])
image, batch = first.lazy_plan @ y, ferrot.solve_sample_batch([x[:50]] * 4, [y[:50]] * 4).value

def job(depth):
    global first
    assert abs(ferrot.solve_sample(x, y, reg=0.1, backend=sys.argv[1]).value - first.value) < 1e-3
    assert numpy.allclose(first.lazy_plan @ y, image, atol=1e-6)
    assert numpy.allclose(ferrot.solve_sample_batch([x[:50]] * 4, [y[:50]] * 4).value, batch)
    assert ferrot.solve_sample(x, y, reg=0).status == ferrot.solve_gromov_sample(x[:99], y[:99]).status == "converged"
    if depth:
        child = multiprocessing.get_context("fork").Process(target=job, args=(depth - 1,))
        child.start(), child.join(60), child.kill()
        assert child.exitcode == 0
    del first

job(2)
"""
NO_GPU = pytest.mark.skipif(os.environ.get("FERROT_SKIP_GPU_TESTS") == "1", reason="FERROT_SKIP_GPU_TESTS=1")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
@pytest.mark.parametrize("backend", ["auto", pytest.param("gpu", marks=NO_GPU)])
def test_forked_children_solve_and_use_their_parents_plans(backend):
    run(FORKS, backend)


def test_a_solve_prints_nothing():
    assert run("import ferrot; ferrot.adapters(); ferrot.solve([[1.0]])", XDG_RUNTIME_DIR=None, WGPU_BACKEND=None) == ""


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=12, tz="Europe/Paris"),
        pd.period_range("2020", periods=12, freq="W"),
        pd.Index(pd.date_range("2020", periods=12).date),
        pd.Index(list(pd.timedelta_range("1h", periods=11)) + ["last"]),
        pd.interval_range(0, 12),
    ],
    ids=lambda index: type(index).__name__,
)
def test_labels_of_any_type_still_align(index):
    x = pd.DataFrame(X, index)
    plan = ferrot.solve_sample(x, Y).lazy_plan
    loaded = pickle.loads(pickle.dumps(plan))
    assert_allclose(loaded.T @ x[::-1], plan.T @ X, rtol=1e-4)
    assert loaded.to_frame().index.equals(index.astype(str) if isinstance(index, pd.IntervalIndex) else index)
