"""Tests the case runner of benches/hardware, and the NumPy checks with which that benchmark verifies answers."""

import os
import sys
import time
from pathlib import Path

import ferrot
import numpy as np
import pytest

BENCHES = Path(__file__).parents[2] / "benches"
sys.path += [str(BENCHES / "hardware"), str(BENCHES / "peers")]

from hardware import checks, problems, runner  # noqa: E402
from hardware.cases import Case  # noqa: E402


def case(name, code, limit=30.0):
    return Case(name, [sys.executable, "-uc", f"import os, time; print('{{\"rate\": 1}}'); {code}"], limit)


def test_a_crash_or_a_hang_loses_one_case_and_keeps_what_it_measured():
    cases = [
        case("crash", "os.abort()"),
        case("hang", "time.sleep(1000)", limit=3.0),
        case("error", "1 / 0"),
        case("no peer", f"exit({runner.MISSING_STATUS})"),
        case("sound", ""),
    ]
    results = list(runner.run_all(cases, time.monotonic() + 100, os.environ))
    assert [result["outcome"] for result in results] == ["crashed", "timed out", "failed", "missing", "ok"]
    assert all(result["records"] == [{"rate": 1}] for result in results)
    assert "ZeroDivisionError" in results[2]["output"][-1]


def test_no_case_starts_or_runs_past_the_deadline():
    cases = [case("hang", "time.sleep(1000)", limit=1000.0), case("late", "")]
    results = runner.run_all(cases, time.monotonic() + runner.MIN_SECONDS + runner.KILL_SECONDS + 0.5, os.environ)
    assert [result["outcome"] for result in results] == ["timed out", "skipped"]


@pytest.mark.parametrize("name", ["shapes-600", "cells-600"])
def test_the_residual_agrees_with_the_dense_one_whether_whole_or_sampled(name, monkeypatch, tmp_path):
    monkeypatch.setattr(problems, "BUNDLE", tmp_path)
    w = problems.workload(name)
    result = ferrot.solve_sample(w.x, w.y, w.a, w.b, reg=w.eps, unbalanced=w.rho)
    f, g = result.potentials
    assert checks.entropic(w, f, g).residual <= 1e-3
    wrong = f + 0.1 * w.eps * np.random.default_rng(0).normal(size=len(f))
    expected = w.residual(wrong, g)
    assert expected > 0.01 and checks.entropic(w, wrong, g).residual == pytest.approx(expected, rel=1e-6)
    monkeypatch.setattr(checks, "SAMPLED_PAIRS", 0)
    sampled = checks.entropic(w, wrong, g)
    assert 0 < sampled.standard_error < 0.2 * expected
    assert sampled.residual == pytest.approx(expected, abs=4 * sampled.standard_error)
