"""Runs every program in the manual, and checks that it prints what the page shows and does what the text says.

A `text` block right after a program is its output. `--redraw` replaces those, and the tutorials' pictures. The Rust
programs are doctests.
"""

import contextlib
import doctest
import functools
import importlib
import inspect
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from decimal import Decimal
from pathlib import Path

import ferrot
import matplotlib
import numpy as np
import pytest

matplotlib.use("agg")
ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = sorted(page.relative_to(DOCS).as_posix() for page in DOCS.rglob("*.md")) + ["../README.md"]
BUILD = (ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release").resolve()

PROGRAM = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"\d+\.?\d*(?:e[-+]?\d+)?")
# What depends on the processor: its name, the time, and the iterate at which a solve happens to stop.
MACHINE_DEPENDENT = re.compile(r"cpu \(.*?\)(, [\d.]+ s)?|after \d+ iterations, residual \S+")
# Pages whose figures are times, counts of work, or the end of a random training run. Only their words are compared.
UNSTEADY_PAGES = ("performance.md", "work.md", "tutorials/training.md")
# The commands of the manual that `scripts/test.sh --all` runs itself.
RUN_BY_THE_TEST_SCRIPT = ("scripts/test.sh", "benches/hardware/bundle.sh", "python3 ferrot-hardware.pyz")


def run_shell(code):
    lines = [line for line in code.splitlines() if not line.startswith(RUN_BY_THE_TEST_SCRIPT)]
    environment = {
        **os.environ,
        "PATH": os.pathsep.join([str(BUILD), str(Path(sys.executable).parent), os.environ["PATH"]]),
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
    }
    script = "\n".join(lines).replace("cargo run --release --", "ferrot")
    done = subprocess.run(
        ["bash", "-euc", script], env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


def run_python(code, names):
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        # This warning is part of the output. Any other fails the test.
        warnings.simplefilter("always", ferrot.ConvergenceWarning)
        warnings.showwarning = lambda message, category, *_: print(f"{category.__name__}: {message}")
        exec(code, names)
    return printed.getvalue()


def assert_same_output(printed, shown, compares_figures=True):
    """The words must be equal, and each figure within 1% or one unit of its last digit. Counts must be equal."""
    printed, shown = (MACHINE_DEPENDENT.sub("", text) for text in (printed, shown))
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    if compares_figures:
        for found, expected in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
            last_digit = 10.0 ** min(Decimal(own).as_tuple().exponent for own in (found, expected))
            allowed = 0 if expected.isdigit() else max(0.01 * float(expected), 1.01 * last_digit)
            assert abs(float(found) - float(expected)) <= allowed, printed


@pytest.fixture(scope="module")
def run(request):
    """A function that runs a page's programs in order, once, and returns the Python variables that they leave."""
    redraws = request.config.getoption("--redraw")

    @functools.cache
    def run_page(name):
        page, names = DOCS / name, {}
        text = page.read_text("utf-8")

        def with_fresh_output(program):
            language, code, shown = program.groups()
            printed = run_shell(code) if language == "sh" else run_python(code, names)
            if shown is None:
                assert language == "sh" or not printed, "the page does not show this output"
                return program[0]
            if not redraws:
                assert_same_output(printed, shown, name not in UNSTEADY_PAGES)
            lines = "".join(f"{line.rstrip()}\n" for line in printed.strip("\n").splitlines())
            return f"```{language}\n{code}```\n\n```text\n{lines}```"

        with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
            patch.chdir(folder)
            shutil.copytree(ROOT / "examples" / "data", "examples/data")
            fresh = PROGRAM.sub(with_fresh_output, text)
            for picture in re.findall(r'savefig\("(.*?)"', text):
                if redraws:
                    shutil.copy(picture, page.parent)
                assert f"]({picture})" in text and Path(picture).exists()
        if redraws:
            page.write_text(fresh, "utf-8")
        return names

    return run_page


@pytest.mark.parametrize("page", PAGES)
def test_programs_print_what_the_page_shows(run, page):
    languages = re.findall(r"^```(.*)\n(?:.*\n)*?```$", (DOCS / page).read_text("utf-8"), re.MULTILINE)
    # Of these pages, only the README is among the doctests.
    assert languages and set(languages) <= ({"sh", "rust"} if page == "../README.md" else {"sh", "python", "text"})
    run(page)


@pytest.mark.parametrize("printed", ["stalled 0.250 20", "converged 0.260 20", "converged 0.250 21", "converged 0.250"])
def test_an_outdated_output_is_noticed(printed):
    assert_same_output("converged 0.251 20", "converged 0.250 20")
    with pytest.raises(AssertionError):
        assert_same_output(printed, "converged 0.250 20")


@pytest.mark.parametrize("package", ["ferrot", "ferrot.torch", "ferrot.anndata", "ferrot.pot"])
def test_each_public_function_has_an_example_that_passes(package, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module, runner = importlib.import_module(package), doctest.DocTestRunner()
    # The other names of `ferrot.pot` are POT's, whose own examples apply.
    for name in ["calls"] if package == "ferrot.pot" else module.__all__:
        item = getattr(module, name)
        examples = doctest.DocTestParser().get_doctest(item.__doc__, {}, name, None, 0)
        assert examples.examples or inspect.isclass(item), f"{name} has no example"
        assert runner.run(examples).failed == 0, name


def test_links_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}

    others = ["CHANGELOG.md", "src/guide.md", "shaders/README.md", "tests/README.md"]
    for page in [*(DOCS / name for name in PAGES), *(ROOT / name for name in others)]:
        for link in re.findall(r"\]\(([^)\s]+)\)", page.read_text("utf-8")):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            assert target.exists() and (not anchor or anchor in anchors(target)), f"{page.name}: {link}"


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


@pytest.mark.parametrize("page", ["python.md", "solving.md", "statuses.md"])
def test_reference(run, page):
    assert run(page)["result"].status == "converged"


def test_spatial(run):
    found = run("tutorials/spatial.md")
    assert found["error"] < 0.2 and found["agreement"] > 0.9
