"""Time courses and alignments of AnnData objects, with planted answers."""

import anndata
import ferrot.anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose


@pytest.fixture
def course():
    """Two far cell types that drift. Type A doubles each day, and the rows are shuffled."""
    rng = np.random.default_rng(0)
    counts = {(0, "A"): 20, (0, "B"): 40, (1, "A"): 40, (1, "B"): 40, (3, "A"): 160, (3, "B"): 40}
    obs = pd.DataFrame([key for key, count in counts.items() for _ in range(count)], columns=["day", "type"])
    obs = (
        obs.sample(frac=1, random_state=0)
        .rename(index="cell {}".format)
        .assign(rate=lambda own: 1 + (own["type"] == "A"))
    )
    points = rng.normal(size=(len(obs), 3)) + np.outer(obs["day"], [1, 0, 0]) + np.outer(obs["type"] == "A", [0, 12, 0])
    return anndata.AnnData(obs=obs, obsm={"X_pca": points.astype("f")})


def test_growth_rates_keep_the_types_apart(course):
    found = ferrot.anndata.couple(course, "day", growth="rate", unbalanced=None)
    assert found.times == (0, 1, 3)
    for times in ((0, 1), (1, 3), (0, 3)):
        assert_allclose(found.between(*times).transition_table("type"), np.eye(2), atol=5e-3)
    # A third of the cells are of type A at first, and those double each day.
    assert_allclose(found.between(0, 3).transition_table("type", normalise=None), np.diag([8 / 3, 2 / 3]), atol=0.05)
    without = ferrot.anndata.couple(course, "day", unbalanced=None).between(0, 1)
    assert_allclose(without.transition_table("type").loc["B"], [0.25, 0.75], atol=5e-3)


def test_pushes_and_pulls(course):
    coupling = ferrot.anndata.couple(course, "day", growth="rate").between(0, 3)
    dense, is_a = coupling.plan.to_frame(), course.obs["type"] == "A"
    expected = dense[is_a[dense.index]].sum()
    for cells in ({"type": "A"}, {"type": ["A"], "day": 0}, is_a, set(course.obs_names[is_a])):
        pd.testing.assert_series_equal(coupling.push(cells, normalise=False), expected, rtol=1e-4, atol=1e-9)
    assert coupling.pull({"type": "B"}).groupby(course.obs["type"]).sum()["B"] > 0.99
    with pytest.raises(ValueError, match="none of them"):
        coupling.push({"day": 3})
    known = coupling.obs_a.index[0]
    for cells in ({"type": ["A", "typo"]}, [known, "typo"], pd.Series({known: 1.0, "typo": 1.0})):
        with pytest.raises(ValueError, match="no cell has the .* 'typo'"):
            coupling.push(cells)


@pytest.mark.parametrize("rate", [0.5, 3.0])
def test_the_level_of_growth_is_kept(course, rate):
    course.obs["level"] = rate
    grown, still = (ferrot.anndata.couple(course, "day", growth=own).between(0, 3) for own in ("level", None))
    assert grown.plan.sum() / still.plan.sum() == pytest.approx(rate**3, 0.01)


def test_results_survive_h5ad_and_a_new_order(course, tmp_path):
    expected = ferrot.anndata.couple(course, "day").between(0, 3).transition_table("type")
    course[::-1].copy().write_h5ad(tmp_path / "course.h5ad")
    found = ferrot.anndata.read(anndata.read_h5ad(tmp_path / "course.h5ad"))
    assert_allclose(found.between(0, 3).transition_table("type"), expected, atol=1e-5)


def test_two_assays_are_aligned(tmp_path):
    rng = np.random.default_rng(0)
    types = np.repeat(list("ABC"), [20, 30, 50])
    points = rng.normal(size=(100, 2)) / 20 + np.repeat([[0, 0], [1, 0], [0, 2]], [20, 30, 50], axis=0)
    rna, atac = (anndata.AnnData(obs=pd.DataFrame({"type": types}, [f"{k}{i}" for i in range(100)])) for k in "ra")
    rna.obsm["X_pca"], atac.obsm["X_lsi"] = points, points @ np.linalg.qr(rng.normal(size=(5, 2)))[0].T
    found = ferrot.anndata.align(rna, atac, basis=("X_pca", "X_lsi"), metric="euclidean")
    assert_allclose(found.transition_table("type"), np.eye(3), atol=1e-2)
    rna.write_h5ad(tmp_path / "rna.h5ad")
    kept = ferrot.anndata.read(anndata.read_h5ad(tmp_path / "rna.h5ad"), atac)
    assert_allclose(kept.transition_table("type"), np.eye(3), atol=1e-2)


def test_bad_input(course):
    for options in ({"time": "type"}, {"time": "hour"}, {"basis": "X_umap"}, {"times": [0, 2]}, {"growth": "day"}):
        with pytest.raises(ValueError):
            ferrot.anndata.couple(course, **{"time": "day", **options})
    with pytest.raises(ValueError, match="run couple"):
        ferrot.anndata.read(course)
    with pytest.raises(ValueError, match="in that order"):
        ferrot.anndata.couple(course, "day").between(3, 0)
