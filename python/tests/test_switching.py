"""Tests that `python -m ferrot.pot` switches unmodified POT and GeomLoss programs to ferrot.

The programs run both with those libraries installed and with them hidden.
"""

import subprocess
import sys
from importlib import import_module

import ferrot.pot
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose

# Code to put before a test program, which makes `ot` and `geomloss` appear not to be installed.
HIDE = """
from importlib.machinery import PathFinder
find = PathFinder.find_spec
PathFinder.find_spec = lambda name, *rest: None if name in ("ot", "geomloss") else find(name, *rest)
"""
# The preamble of every test program. `ran()` returns the (function, library that ran it) pairs since its last call.
DATA = """
import numpy as np, pytest, sys
x, y = np.random.default_rng(0).random((2, 6, 2))
a = np.full(6, 1 / 6)
def ran():
    return {(own.name, own.ran_on) for own in sys.modules["ferrot.pot"].calls(reset=True)}
"""


@pytest.fixture
def run(tmp_path):
    def run_program(code, *command, succeeds=True):
        (tmp_path / "program.py").write_text(DATA + code)
        command = command or ("-m", "ferrot.pot", "program.py")
        done = subprocess.run([sys.executable, *command], cwd=tmp_path, capture_output=True, text=True)
        assert (done.returncode == 0) == succeeds, done.stderr
        return done

    return run_program


def test_pots_algorithms_call_our_solvers(run):
    run("""
import pickle, ot, ot.mapping, ferrot.pot, geomloss, ferrot.geomloss, torch
from geomloss._legacy.kernel_samples import energy_kernel
from ot.lp import emd
assert emd is ot.emd is ferrot.pot.emd and geomloss.SamplesLoss is ferrot.geomloss.SamplesLoss
assert pickle.loads(pickle.dumps(ot.da.SinkhornTransport().fit(Xs=x, Xt=y))).coupling_.shape == (6, 6)
assert __import__("pathlib").Path(__file__).is_absolute()
M = ot.dist(x, y)
ot.optim.cg(a, a, M, 1.0, lambda G: (G * G).sum() / 2, lambda G: G)
assert {("ot.optim.cg", "POT"), ("ot.lp.emd", "ferrot")} <= ran()
ot.gromov.gromov_barycenters(4, [ot.dist(x), ot.dist(y)], random_state=0)
assert ("ot.gromov.gromov_wasserstein", "ferrot") in ran()
plan = ot.da.SinkhornTransport().fit(Xs=x, ys=np.arange(6) // 2 % 2, Xt=y, yt=np.arange(6) % 2).coupling_
assert ("ot.bregman.sinkhorn", "ferrot") in ran() and abs(plan.sum(0) - a).max() < 1e-8
ot.solve(M, reg=1, reg_type="L2"), ot.sinkhorn(a, 2 * a, M, 1, warn=False)
assert {("ot.solve", "POT"), ("ot.bregman.sinkhorn", "POT")} <= ran()
points = torch.tensor(x), torch.tensor(y)
assert geomloss.SamplesLoss("hausdorff", kernel=energy_kernel)(*points).isfinite()
assert ran() == {("geomloss.SamplesLoss", "GeomLoss")}
assert all(pickle.loads(pickle.dumps(own)) is own for own in (ot.emd, ot.optim.cg))
""")


def test_pot_takes_our_samples_loss_where_geomloss_is_missing(run):
    run(
        HIDE.replace('"ot", ', "").replace('"geomloss"', '"geomloss",')
        + """
import ot
plan = ot.bregman.empirical_sinkhorn2_geomloss(x, y, 0.1, log=True)[1]["lazy_plan"][:]
assert ("geomloss.SamplesLoss", "ferrot") in ran()
assert abs(plan - ot.bregman.empirical_sinkhorn(x, y, 0.1)).sum() < 1e-2
"""
    )


def test_install_switches_a_library_that_is_already_imported(run):
    code = "import ot, ferrot.pot; ferrot.pot.install(); ferrot.pot.install(); assert ot.lp.emd is ferrot.pot.emd"
    run(code + "; ot.sliced_wasserstein_distance(x, y); assert ran()", "program.py")


def test_without_the_libraries_ours_take_their_names(run):
    run(
        HIDE
        + """
import ot, ot.lp, ot.optim, ferrot.pot, geomloss, torch
from ot.gaussian import bures_wasserstein_mapping
from ot.backend import get_backend
assert ot is ferrot.pot and ot.lp is ferrot.pot.lp and not hasattr(ot, "no_such_function")
assert not isinstance(get_backend(x), ot.backend.TorchBackend)
assert geomloss.SamplesLoss()(torch.tensor(x), torch.tensor(y)) > 0
M, nx = ot.dist(x, y), ot.backend.NumpyBackend()
assert nx.sum(ot.optim.cg(a, a, M, 1.0, lambda G: (G * G).sum() / 2, lambda G: G)) == pytest.approx(1)
assert ot.gromov.gwloss(*ot.gromov.init_matrix(M, M, a, a), np.diag(a)) == pytest.approx(0)
class Mine(ot.da.JCPOTTransport): pass
for call in (Mine, bures_wasserstein_mapping, lambda: ot.solve(M, reg=1, reg_type="L2"), lambda: ot.tic()):
    with pytest.raises(NotImplementedError, match="pip install pot"):
        call()
import jax
with pytest.raises(NotImplementedError, match="traced by JAX"):
    jax.grad(lambda costs: ot.emd2(a, a, costs))(M)
with pytest.raises(NotImplementedError, match="hausdorff"):
    geomloss.SamplesLoss("hausdorff")(torch.tensor(x), torch.tensor(y))
"""
    )


def test_the_command_runs_a_program_as_python_does(run, tmp_path):
    (tmp_path / "beside.py").write_text("")
    code = HIDE + "import beside, ot; ot.emd(a, a, np.eye(6)); print(__name__, sys.argv[1:]); sys.exit(3)"
    for program in (["program.py"], ["-m", "program"]):
        done = run(code, "-m", "ferrot.pot", "--calls", *program, "-m", "--calls", succeeds=False)
        assert done.returncode == 3 and done.stdout == "__main__ ['-m', '--calls']\n"
        assert done.stderr.split()[-3:] == ["1", "ferrot", "ot.lp.emd"]
    assert "no file" in run("", "-m", "ferrot.pot", "absent.py", succeeds=False).stderr


def test_what_we_lack_is_pots_with_no_install():
    x, y = np.random.default_rng(0).random((2, 6, 2))
    M = ot.dist(x, y)
    ferrot.pot.calls(reset=True)
    for call in (
        lambda ot: ot.sliced.sliced_wasserstein_distance(x, y, seed=0),
        lambda ot: ot.solve(M, reg=1, reg_type="L2").plan,
        lambda ot: ot.bregman.barycenter_sinkhorn(np.eye(6)[:, :2], M, 1.0, stopThr=1e-9),
    ):
        assert_allclose(call(ferrot.pot), call(ot), rtol=1e-6)
    assert {(own.name, own.ran_on, own.times) for own in ferrot.pot.calls()} == {
        ("ot.sliced.sliced_wasserstein_distance", "POT", 1),
        ("ot.solve", "POT", 1),
        ("ot.bregman.barycenter_sinkhorn", "ferrot", 1),
    }
    assert ot.emd is not ferrot.pot.emd and not hasattr(ferrot.pot, "no_such_function")


@pytest.mark.parametrize("loss", ["square_loss", "kl_loss"])
def test_the_stand_ins_agree_with_pot(loss):
    backend, gromov, optim = (import_module(f"ferrot.pot._stand_ins.{name}") for name in ("backend", "gromov", "optim"))
    rng = np.random.default_rng(0)
    x, y, a, b = rng.random((7, 2)), rng.random((5, 2)), rng.dirichlet([5] * 7), rng.dirichlet([5] * 5)
    M = ot.dist(x, y)

    def answers(nx, gromov, optim):
        parts = gromov.init_matrix(ot.dist(x), ot.dist(y), a, b, loss)

        def exact_step(cost, G, deltaG, Mi, cost_G, df_G, **_):
            return gromov.solve_gromov_linesearch(G, deltaG, cost_G, *parts[1:], M, 0.5)

        fused = optim.cg(
            a, b, M, 0.5, lambda G: gromov.gwloss(*parts, G), lambda G: gromov.gwggrad(*parts, G), None, exact_step
        )
        _, log = optim.cg(a, b, M, 3.0, lambda G: (G * G).sum(), lambda G: 2 * G, numItermax=2000, log=True)
        arrays = (
            nx.ones((2, 1), type_as=M),
            nx.sum(M, 1, True),
            nx.arange(4, 1),
            nx.logsumexp(M),
            nx.inv(M[:5]),
            nx.kl_div(a, a[::-1]),
        )
        return [*parts, fused, log["loss"][-1], *arrays, nx.unsqueeze(a, 0), nx.from_numpy(a, type_as=np.float32(M))]

    pairs = zip(
        answers(backend.get_backend(M), gromov, optim),
        answers(ot.backend.get_backend(M), ot.gromov, ot.optim),
        strict=True,
    )
    for ours, theirs in pairs:
        assert_allclose(ours, theirs, rtol=1e-3, atol=1e-12, strict=True)
