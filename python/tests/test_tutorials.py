"""Runs the Python in the manual, and checks that it shows what the text says. `--redraw` keeps its pictures."""

import re
import shutil
from pathlib import Path

import matplotlib
import numpy as np
import pytest

matplotlib.use("agg")
DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture
def run(tmp_path, monkeypatch, request):
    def run_page(name):
        monkeypatch.chdir(tmp_path)
        page, names = DOCS / name, {}
        text = page.read_text("utf-8")
        for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(compile(code, name, "exec"), names)
        for picture in re.findall(r'savefig\("(.*?)"', text):
            if request.config.getoption("--redraw"):
                shutil.copy(picture, page.parent)
            assert f"]({picture})" in text and Path(picture).exists() and (page.parent / picture).exists()
        return names

    return run_page


def test_time_course(run):
    found = run("tutorials/time-course.md")
    assert np.all(np.diag(found["fates"]) > 0.85)
    assert found["drivers"].index[0] == "Sox9"
    assert (found["distances"]["interpolated"] < found["distances"][["random", "earlier", "later"]].min(axis=1)).all()
    assert found["descendants"].sum() == pytest.approx(1)
    ancestors = found["ancestry"][1]
    assert ancestors[found["obs"].cell_type[ancestors.index] == "neuron"].sum() > 0.85


def test_two_assays(run):
    assert run("tutorials/two-assays.md")["accuracy"] > 0.85


def test_shapes(run):
    errors = run("tutorials/shapes.md")["errors"]
    assert errors["unbalanced"] < 0.05 and errors["balanced"] > 0.3


def test_training(run):
    off = run("tutorials/training.md")["off_the_ring"]
    assert off["unbalanced"] < 0.08 < off["balanced"]


def test_colour_transfer(run):
    found = run("tutorials/colour-transfer.md")
    palette = found["dusk"].mean((0, 1))
    np.testing.assert_allclose(found["recoloured"].mean((0, 1)), palette, atol=2e-3)
    np.testing.assert_allclose(found["next_frame"].mean((0, 1)), palette, atol=0.05)


def test_losses(run):
    found = run("losses.md")
    assert found["flow"].loss.value < found["loss"].value / 100


def test_gromov(run):
    assert run("gromov.md")["share_right"] > 0.9


@pytest.mark.parametrize("page", ["python.md", "switching.md", "../README.md"])
def test_reference(run, page):
    assert run(page)["result"].status.lower() == "converged"


def test_spatial(run):
    found = run("tutorials/spatial.md")
    assert found["error"] < 0.2 and found["agreement"] > 0.9
