"""Tests long and memory-hungry calls: interruption by Ctrl-C or by a callback, and a limit on the process's memory."""

import _thread
import signal
import subprocess
import sys
import threading

import ferrot
import numpy as np
import pytest

# Clouds so large that one pass over their pairs takes minutes. The test is quick only if Ctrl-C interrupts a pass.
X, Y = np.random.default_rng(0).normal(size=(2, 1_000_000, 8))


@pytest.mark.parametrize(
    "call",
    [
        lambda: ferrot.solve_sample(X, Y, backend="cpu", method="plain"),
        lambda: ferrot.sinkhorn_divergence(X, Y, backend="cpu", gradients=True),
        lambda: ferrot.mmd(X, Y, backend="cpu"),
        lambda: ferrot.solve_gromov_sample(X, Y, metric="knn:5", backend="cpu"),
        lambda: ferrot.barycenter([X], support=Y, backend="cpu"),
    ],
)
def test_ctrl_c_ends_a_call_within_a_pass_and_the_next_call_works(call):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        call()
    assert ferrot.solve_sample(X[:500], Y[:500]).status == "converged"


def test_a_flow_goes_on_after_an_exception_in_its_callback():
    raises = []

    def callback(_):
        if raises:
            raise raises.pop()

    flow = ferrot.Flow(X[:300], Y[:300] + 1, callback=callback)
    flow.step()
    before = flow.points
    raises.append(KeyError())
    with pytest.raises(KeyError):
        flow.step()
    assert np.array_equal(flow.points, before)
    flow.step()
    assert not np.array_equal(flow.points, before)


CAPPED = """
import resource, numpy as np, ferrot
x, y = np.random.default_rng(0).normal(size=(2, 4000, 3))
distances = np.zeros((4000, 4000))
ferrot.solve_sample(x[:300], y[:300], backend="cpu")
cap = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + (100 << 20)
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for call in (
    lambda: ferrot.solve_gromov_sample(x, y, metric="euclidean", reg=0, backend="cpu"),
    lambda: ferrot.solve_gromov_sample(x, y, metric="euclidean", method="plain", backend="cpu"),
    lambda: ferrot.solve_gromov_sample(x, y, metric="knn:5", backend="cpu"),
    lambda: ferrot.solve_gromov(distances, distances, backend="cpu"),
):
    try:
        call()
    except (ValueError, MemoryError) as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_gromov_wasserstein_raises_under_a_cap_on_memory():
    run = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True, check=True)
    assert run.stdout.count("past the memory at hand") == 4
