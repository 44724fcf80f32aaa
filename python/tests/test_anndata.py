"""Tests `ferrot.anndata` on synthetic time courses, assays and tissue slices whose true answers are known."""

import anndata
import ferrot.anndata
import jax
import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
from numpy.testing import assert_allclose
from ott.geometry.pointcloud import PointCloud
from ott.solvers.linear import solve


@pytest.fixture
def course():
    """A time course over days 0, 1 and 3, with two well-separated cell types that drift along one axis.

    Type A doubles in number each day, and type B stays constant. The rows are shuffled.
    """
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
    # On day 0, a third of the cells are of type A. They double each day, so their mass on day 3 is 8 / 3.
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


def test_growth_rates_follow_the_scores(course):
    course.obs["cycle"], course.obs["death"] = np.resize([0.25, 1e3, -1e3], course.n_obs), 0.15
    death = 0.3 + 1.4 / (1 + np.exp(-1))
    assert_allclose(ferrot.anndata.growth_rates(course, "cycle", "death")[:3], np.exp(np.array([1, 1.7, 0.3]) - death))
    assert_allclose(ferrot.anndata.growth_rates(course, apoptosis="death"), np.exp(-death))
    course.obs.loc[course.obs_names[1], "cycle"] = np.nan
    with pytest.raises(ValueError, match=course.obs_names[1]):
        ferrot.anndata.growth_rates(course, "cycle")


def test_posterior_growth_finds_the_planted_rates(course):
    ratios = []
    for iterations in (1, 12):
        rates = ferrot.anndata.couple(course, "day", growth_iterations=iterations, unbalanced=(30, None)).growth_rates()
        means = rates.groupby([course.obs["day"], course.obs["type"]]).mean().unstack()
        assert means.loc[3].isna().all()
        ratios.append((means["A"] / means["B"])[:2])
    assert (ratios[0] < 1.3).all() and (ratios[1] > 1.25 * ratios[0]).all() and (ratios[1] < 2).all()
    known = ferrot.anndata.couple(course, "day", growth=course.obs["rate"][::-1], unbalanced=None).growth_rates()
    assert_allclose(known.dropna(), course.obs["rate"][known.notna()], rtol=1e-2)


def test_posterior_growth_is_that_of_moscots_solver(course):
    """Checks the estimated growth rates against OTT-JAX, called as moscot calls it.

    moscot normalises the prior growth to sum 1, and multiplies the plan's row marginal by the original sum.
    """
    earlier, later = (course[course.obs["day"] == day] for day in (1, 3))
    prior = earlier.obs["rate"].to_numpy(float) ** 2
    with jax.experimental.enable_x64():
        cloud = PointCloud(
            *(own.obsm["X_pca"].astype(float) for own in (earlier, later)), epsilon=0.05, scale_cost="mean"
        )
        marginal = np.asarray(solve(cloud, prior / prior.sum(), tau_a=0.9, threshold=1e-8).matrix.sum(1))
    settings = {"reg": 0.05, "unbalanced": (0.45, None), "reg_type": "entropy", "scale_cost": "mean"}
    found = ferrot.anndata.couple(course, "day", growth="rate", **settings).growth_rates()
    assert_allclose(found[earlier.obs_names], (marginal * prior.sum()) ** 0.5, rtol=5e-3)


def test_several_sets_fates_and_entropies(course):
    coupling = ferrot.anndata.couple(course, "day").between(0, 3)
    dense, sets = coupling.plan.to_frame(), pd.get_dummies(course.obs["type"])
    for carry in (coupling.push, coupling.pull, coupling.fates):
        expected = pd.DataFrame({name: carry({"type": name}) for name in "AB"})
        for found in (carry(sets), carry(by="type")):
            pd.testing.assert_frame_equal(found, expected, check_names=False, atol=1e-6)
    assert_allclose(
        coupling.fates(by="type"),
        dense @ sets.loc[dense.columns].astype(float) / dense.sum(axis=1).values[:, None],
        atol=1e-5,
    )
    assert_allclose(coupling.entropy(), scipy.stats.entropy(dense, axis=1), rtol=1e-4)
    assert_allclose(coupling.entropy(backward=True), scipy.stats.entropy(dense, axis=0), rtol=1e-4)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_array])
def test_genes_that_go_with_a_fate(course, layout):
    coupling, is_a = ferrot.anndata.couple(course, "day").between(1, 3), course.obs["type"] == "A"
    counts = np.random.default_rng(1).poisson(np.column_stack([1 + 0 * is_a, 1 + 5 * is_a, 3 - 2 * is_a, 0 * is_a]))
    genes = anndata.AnnData(layout(counts), course.obs, pd.DataFrame(index=["noise", "up", "down", "silent"]))[::-1]
    table, fates = coupling.fate_genes(genes, {"type": "A"}), coupling.fates({"type": "A"})
    assert list(table.index) == ["up", "noise", "down", "silent"] and table.loc["silent"].isna().all()
    expected = scipy.stats.pearsonr(genes[fates.index, table.index[:3]].to_df(), fates.values[:, None])
    assert_allclose(table["correlation"][:3], expected.statistic)
    assert table["p_value"]["noise"] == pytest.approx(expected.pvalue[1], 0.02)
    assert_allclose(table["q_value"][:3], scipy.stats.false_discovery_control(table["p_value"][:3]))


def test_a_held_out_time_is_predicted(course):
    found = ferrot.anndata.couple(course, "day", times=(0, 3), growth="rate")
    cells = found.interpolate(1, 20_000, seed=0)
    # On day 1, the cells have drifted by 1 along the first axis, and half are of type A (second coordinate over 6).
    assert_allclose([cells[0].mean(), (cells[1] > 6).mean()], [1, 0.5], atol=0.15)
    assert (course.obs["type"][cells.index.get_level_values("earlier")] == "A").mean() == pytest.approx(0.5, abs=0.03)
    assert found.results[0].interpolate(1).masses.sum() == pytest.approx(10 / 3, 1e-3)
    with pytest.raises(ValueError, match="from 0 to 3"):
        found.interpolate(4)
    course.uns.clear()
    course.obsm["X_pca"][:, 0] += 3 * course.obs["day"]
    ((day, row),) = ferrot.anndata.validate(course, "day", growth="rate").iterrows()
    assert day == 1 and row["interpolated"] < row[["earlier", "later"]].min() and not course.uns


def test_a_sankey_diagram_has_the_flows_and_keeps_names_as_text(course):
    course.obs["name"] = course.obs["type"].map({"A": r"$\oops$", "B": "_b"})
    found, figure = ferrot.anndata.couple(course, "day", growth="rate", unbalanced=None), matplotlib.figure.Figure()
    axes = found.sankey("name", axes=figure.subplots())
    figure.draw_without_rendering()
    assert len(axes.collections) == 4 and {text.get_text() for text in axes.texts} == {r"$\oops$", "_b"}
    assert_allclose([bar.get_height() for bar in axes.patches], [1 / 3, 2 / 3, 0.5, 0.5, 0.8, 0.2], atol=5e-3)


def tissue(rng, count, left=0.0):
    """Returns a slice of `count` random spots, whose x runs from `500 * left` to 500.

    Its 60 genes are noisy sine waves of position, and the waves are the same in every slice.
    """
    places, waves = rng.uniform([left, 0], [1, 0.7], (count, 2)), np.random.default_rng(7).normal(0, 3, (3, 60))
    genes = np.sin(places @ waves[:2] + waves[2]) + rng.normal(0, 0.5, (count, 60))
    return anndata.AnnData(genes, obsm={"spatial": 500 * places, "X_pca": genes})


@pytest.mark.parametrize(
    ("left", "turn"), [(0.0, [[0.6, 0.8], [-0.8, 0.6]]), (0.25, [[0, 1], [1, 0]]), (0.5, np.eye(2))]
)
def test_a_turned_slice_is_laid_back(left, turn):
    rng = np.random.default_rng(0)
    fixed, moving = tissue(rng, 300), tissue(rng, 250, left)[:, ::-1].copy()
    places = moving.obsm["spatial"]
    moving.obsm["spatial"] = places @ turn + 1e4
    ferrot.anndata.align_slices(fixed, moving)
    # Neighbouring spots are about 25 apart, so an error of 10 is under half their spacing.
    assert np.linalg.norm(moving.obsm["spatial_aligned"] - places, axis=1).mean() < 10
    plan = ferrot.anndata.read(fixed, moving).plan
    assert plan.shape == (300, 250)
    assert plan.sum(1)[fixed.obsm["spatial"][:, 0] < 500 * left - 40].sum() == 0


@pytest.mark.parametrize(("count", "dimension"), [(1, 2), (12, 2), (300, 1), (300, 3)])
def test_a_copy_is_laid_back_with_few_spots_or_in_other_dimensions(count, dimension):
    rng = np.random.default_rng(0)
    places = rng.random((count + 4, dimension))
    genes = np.sin(places @ rng.normal(0, 3, (dimension, 30)) + rng.normal(size=30))
    fixed, moving = (anndata.AnnData(genes, obsm={"spatial": own}) for own in (places, 5 - places[:, ::-1]))
    ferrot.anndata.align_slices(fixed, moving)
    assert_allclose(moving.obsm["spatial_aligned"], places, atol=0.01)


def test_cells_are_mapped_to_where_they_came_from():
    rng = np.random.default_rng(0)
    cells, spots = tissue(rng, 300), tissue(rng, 250)[:, :20].copy()
    plans = (
        ferrot.anndata.map_to_slice(cells, spots, **options).plan.normalised() for options in ({}, {"alpha": 1e-3})
    )
    fused, by_genes = (
        np.linalg.norm(plan @ spots.obsm["spatial"] - cells.obsm["spatial"], axis=1).mean() for plan in plans
    )
    # For scale, mapping each cell to a random spot would give a mean error of about 220.
    assert fused < 0.8 * by_genes < 80
    spots.var_names = "other " + spots.var_names
    with pytest.raises(ValueError, match="share no gene"):
        ferrot.anndata.map_to_slice(cells, spots)


@pytest.mark.parametrize("seed", range(3))
def test_genes_that_are_silent_in_part_of_the_tissue_do_not_shift_a_slice(seed):
    rng, grid = np.random.default_rng(seed), np.array(list(np.ndindex(25, 15)))
    depth, patterns = 0.4 * grid[:, 1] - np.sin(grid[:, 0] / 5), rng.normal(size=(4, 50))
    waves = np.column_stack([depth / 2, grid[:, 0] / 10, np.digitize(depth, [1.7, 3.7]), np.full(len(grid), 3)])
    genes = np.maximum(np.sin(waves @ patterns) + rng.normal(0, 0.4, (len(grid), 50)), 0)
    whole = anndata.AnnData(genes, obsm={"spatial": grid})
    fixed, moving = whole[grid[:, 0] < 18].copy(), whole[grid[:, 0] >= 7].copy()
    coupling = ferrot.anndata.align_slices(fixed, moving, a=None)
    assert np.linalg.norm(moving.obsm["spatial_aligned"] - moving.obsm["spatial"], axis=1).mean() < 0.5
    assert coupling.fates(moving.obs_names).iloc[:75].isna().all()


def test_mistakes_in_a_time_course_are_named(course):
    couple, days = ferrot.anndata.couple, course.obs["day"].astype(float).rank(method="dense").astype(int)
    course.obs["tenths"], course.obs["hours"] = (days / 10).astype(np.float32), 48 * days
    assert len(couple(course, "tenths").interpolate(0.1, cells=3)) == 3
    with pytest.warns(UserWarning, match="hours as days"):
        couple(course, "hours", growth="rate")
    course.obs["text"] = pd.Categorical((4 * days).astype(str), ordered=True)
    with pytest.raises(ValueError, match="not in order of size"):
        couple(course, "text")
    for rates in np.ones(course.n_obs), pd.Series(np.ones(course.n_obs)):
        with pytest.raises(ValueError, match="adata.obs_names"):
            couple(course, "day", growth=rates)
    course.obs_names = "renamed " + course.obs_names
    with pytest.raises(ValueError, match="renamed"):
        ferrot.anndata.read(course)
