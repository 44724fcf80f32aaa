"""Tests the `work` counters and `explain()` on every kind of result."""

import pickle
import time
from pathlib import Path

import ferrot
import numpy as np
import pytest

X, Y = np.random.default_rng(0).random((60, 2)), np.random.default_rng(1).random((40, 2))
ALL_PAIRS = len(X) * len(Y)
CALLS = {
    "points": lambda: ferrot.solve_sample(X, Y, unbalanced=1),
    "matrix": lambda: ferrot.solve(((X[:, None] - Y) ** 2).sum(2)),
    "exact": lambda: ferrot.solve_sample(X, Y, reg=0),
    "batch": lambda: ferrot.solve_sample_batch([X, Y], [Y, X]),
    "divergence": lambda: ferrot.sinkhorn_divergence(X, Y, gradients=True),
    "mmd": lambda: ferrot.mmd(X, Y),
    "cone distance": lambda: ferrot.cone_distance(X, Y, cone="wfr:1"),
    "barycenter": lambda: ferrot.barycenter([X, Y]),
    "gromov": lambda: ferrot.solve_gromov_sample(X, Y),
    "gromov loss": lambda: ferrot.gromov_loss(X, Y, gradients=True),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_result_has_its_work_and_keeps_it_when_stored(call, tmp_path):
    start = time.perf_counter()
    result = call()
    elapsed, work = time.perf_counter() - start, result.work
    assert work.pairs == work.host_pairs >= ALL_PAIRS and work.waits == 0
    assert list(work.seconds) == ["open", "compile", "prepare", "iterate", "certify"]
    assert work["seconds"]["iterate"] == work.seconds.iterate > 0
    # The problems of a batch run in parallel, so their times can add up to more than the elapsed time.
    assert sum(work.seconds.values()) <= elapsed * (len(result) if isinstance(result, ferrot.BatchResult) else 1)
    assert result.explain().startswith("Ran on cpu") and "60 x 40" in result.explain()

    result.save(tmp_path / "result")
    for stored in (ferrot.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
        assert stored.work == work and stored.explain() == result.explain()


def test_a_batch_and_a_flow_add_up_their_parts():
    batch = ferrot.solve_sample_batch([X, Y, X], [Y, X, X])
    assert batch.work.pairs == sum(result.work.pairs for result in batch)
    flow = ferrot.Flow(X, Y)
    flow.step()
    after_one = flow.work.pairs
    flow.step()
    assert flow.work.pairs > after_one >= ALL_PAIRS


def test_a_result_from_before_work_was_counted_says_so():
    batch = ferrot.load(Path(__file__).parents[2] / "tests/cases/format-2.zip")
    assert all(stored.work is None and "did not record" in stored.explain() for stored in (batch, *batch))
