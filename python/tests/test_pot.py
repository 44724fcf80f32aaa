"""Tests `ferrot.pot` against POT.

Each case is a Python expression, evaluated with `ot` bound to each library in turn.
"""

import inspect
import pickle
import warnings

import ferrot.pot
import jax.numpy as jnp
import numpy as np
import ot
import pytest
import scipy.sparse
import scipy.special
import torch
from numpy.testing import assert_allclose

MODULES = ("batch", "bregman", "da", "gromov", "lp", "partial", "unbalanced", "utils")


def inputs(seed):
    rng = np.random.default_rng(seed)
    x, y, new = rng.random((8, 2)), rng.random((6, 2)), rng.random((4, 2))
    a, b, images = rng.dirichlet([5] * 8), rng.dirichlet([5] * 6), 0.1 + rng.random((2, 5, 7))
    C1, C2 = ot.dist(x, metric="euclidean"), ot.dist(y, metric="euclidean")
    return {
        **{"np": np, "x": x, "y": y, "new": new, "a": a, "b": b, "M": ot.dist(x, y), "C1": C1, "C2": C2},
        "A": rng.dirichlet([5] * 8, 3).T,
        "B": rng.dirichlet([5] * 6, 3).T,
        "c": 0.1 + rng.random((8, 6)),
        "D1": C1 + 0.3 * rng.random((8, 8)),
        "D2": C2 + 0.3 * rng.random((6, 6)),
        "w": np.array([0.2, 0.3, 0.5]),
        "images": images / images.sum((1, 2), keepdims=True),
        "ys": np.array([3, 3, 3, 5, 5, 5, 7, 7]),
        "yt": np.array([3, -1, 5, -1, -1, -1]),
        "sparse": scipy.sparse.coo_matrix(ot.dist(x, y) * (ot.dist(x, y) < ot.dist(x, y).max())),
        "tight": {"stopThr": 1e-11, "numItermax": 100_000},
    }


# Keys of POT's `log` dicts whose values are not compared. Iteration counts, histories and the free constants in
# potentials differ between the libraries. The scalings are tested separately, through the plans that they give.
UNCOMPARED = {"err", "error", "niter", "n_iter", "loss", "G", "u", "v", "log_u", "log_v", "logu", "logv", "U", "V"}
UNCOMPARED |= {"alpha", "beta", "warmstart", "displacement_square_norms", "backend", "duals"}


def compare(found, expected, tolerance):
    if isinstance(expected, ot.utils.OTResult):
        for name in ("value", "value_linear", "value_quad", "plan"):
            if getattr(expected, f"_{name}") is not None:
                compare(getattr(found, name), getattr(expected, name), tolerance)
    elif isinstance(expected, dict):
        assert found.keys() - {"err", "niter"} == expected.keys() - {"backend", "err", "niter"}
        assert found.keys() >= expected.keys() - {"backend"}
        for key in expected.keys() - UNCOMPARED:
            compare(found[key], expected[key], tolerance)
    elif isinstance(expected, tuple | list):
        assert isinstance(found, tuple if isinstance(expected, tuple) else list)
        for pair in zip(found, expected, strict=True):
            compare(*pair, tolerance)
    elif isinstance(expected, ot.utils.LazyTensor):
        compare(found[:], expected[:], tolerance)
    elif scipy.sparse.issparse(expected):
        compare(found.toarray(), expected.toarray(), tolerance)
    elif expected is None:
        assert found is None
    else:
        assert np.shape(found) == np.shape(expected)
        assert_allclose(found, expected, rtol=tolerance, atol=tolerance / 10)


def documented_kl(_, p, q, mass=False, eps=1e-16, axis=None):
    """Replaces POT's `kl_div` with the documented KL, since POT's unbalanced values omit the mass terms `q - p`.

    If `q` is all ones, it returns the negative entropy `sum(p log p - p)`, without the constant `sum(q)`.
    """
    return np.sum(p * np.log(p / q + eps) - p + (0 if np.all(q == 1) else q), axis=axis)


def check(case, seed, tolerance):
    """Evaluates the expression `case` with both libraries on the inputs for `seed`, and compares the results."""
    with warnings.catch_warnings(), pytest.MonkeyPatch.context() as patch:
        warnings.simplefilter("ignore")
        if "unbalanced" in case.lower() and "gromov" not in case:
            patch.setattr(ot.backend.NumpyBackend, "kl_div", documented_kl)
        expected = eval(case, {"ot": ot, **inputs(seed)})
    compare(eval(case, {"ot": ferrot.pot, **inputs(seed)}), expected, tolerance)


METRICS = ("sqeuclidean", "euclidean", "cityblock", "minkowski", "cosine", "correlation", "chebyshev")
EXACT = [
    "ot.unif(7)",
    "ot.utils.dist0(4)",
    *(f"ot.dist(x, y, {metric!r}, 3), ot.dist(x, metric={metric!r})" for metric in METRICS),
    *(f"ot.dist(x, y, {metric!r}, 3, w[:2])" for metric in METRICS),
    "ot.dist(np.vstack([x, [1e9, 1e9], [np.nan, 0]]), y)[:8]",
    *(f"ot.dist_batch(x[None], y[None], {metric!r}, 3)" for metric in ("sqeuclidean", "euclidean", "minkowski", "kl")),
    *(f"ot.utils.cost_normalization(M, {norm!r})" for norm in (None, "median", "max", "log", "loglog")),
    "ot.emd(a, b, M, log=True)",
    "[ot.emd(a, b, M, log=True)[1][key] for key in 'uv']",
    "ot.emd([], [], M)",
    "ot.emd(list(a), 2 * b, M, check_marginals=False)",
    "ot.emd(np.append(a[:-2], [a[-2:].sum(), 0]), b, M - 1)",
    "ot.emd(a, b, sparse), ot.emd2(a, b, sparse)",
    "ot.emd2(a, b, M), ot.emd2(a, B, M), ot.emd2(a, B, M, log=True), ot.emd2(a, b, M, return_matrix=True)",
    "ot.lp.free_support_barycenter([x, y], [a, b], new, w[[0, 1, 1, 0]], [0.3, 0.7], log=True)",
    "ot.emd_1d(x[:, 0], y[:, :1], a, b, log=True), ot.emd_1d(x[:, 0], y[:, 0], dense=False)",
    *(f"ot.emd2_1d(x[:, 0], y[:, 0], a, b, {metric!r}, 3, log=True)" for metric in METRICS[:4]),
    "ot.wasserstein_1d(x[:, 0], y[:, 0]), ot.wasserstein_1d(x, y, A[:, :2], B[:, :2], 2)",
    "ot.wasserstein_1d(x, y, a, b, return_plans=True)",
    "ot.partial.partial_wasserstein_1d(x[:, 0], y[:, 0], p=2), ot.partial.partial_wasserstein_1d(x[:, 0], y[:, 1], 3)",
    "ot.partial.partial_wasserstein(a, b, M, 0.5, log=True), ot.partial.partial_wasserstein(a, 0.7 * b, M)",
    "ot.partial.partial_wasserstein2(a, b, M, 0.8, log=True), ot.partial.partial_wasserstein2(a, b, M, 0)",
    "ot.partial.partial_wasserstein_lagrange(0.9 * a, 0.8 * b, M, 0.1, log=True)",
    "ot.partial.partial_wasserstein_lagrange(0.9 * a, 0.8 * b, M)",
    "ot.partial.gwloss_partial(C1, C2, c), ot.partial.gwgrad_partial(C1, C2, c)",
    "ot.solve(M), ot.solve(M, a, b, 0), ot.solve(M, a, b).potentials, ot.solve(M, a, b).sparse_plan",
    "ot.solve_sample(x, y, a, b, 'euclidean'), ot.solve_sample(x, y, a, b, 'chebyshev').value",
    "ot.solve_sample(x, y, a, b, lazy=True).sparse_plan, ot.solve_sample(x, y, method='1d')",
]
METHODS = ("sinkhorn", "sinkhorn_log", "greenkhorn", "sinkhorn_stabilized", "sinkhorn_epsilon_scaling")
UNBALANCED_METHODS = ("sinkhorn", "sinkhorn_stabilized", "sinkhorn_translation_invariant")
ENTROPIC = [
    *(f"ot.sinkhorn(a, b, M, 0.1, {method!r}, log=True, numItermax=10_000)" for method in METHODS),
    *(f"ot.bregman.{name}(a, b, M, 0.1, log=True)" for name in ("sinkhorn_knopp", *METHODS[1:])),
    "ot.sinkhorn([], [], M, 0.1), ot.sinkhorn(a, B, M, 0.1, log=True), ot.sinkhorn(3 * a, 3 * b, M, 0.1)",
    "ot.sinkhorn2(a, b, M, 0.1, log=True), ot.sinkhorn2(a, B, M, 0.1, 'sinkhorn_log', log=True)",
    *(f"ot.bregman.empirical_sinkhorn(x, y, 0.1, a, b, {metric!r}, log=True)" for metric in ("euclidean", "chebyshev")),
    "ot.bregman.empirical_sinkhorn(x, y, 0.1, isLazy=True, log=True)[2]",
    "np.add.outer(*ot.bregman.empirical_sinkhorn(x, y, 0.1, a, b, isLazy=True))",
    "[ot.bregman.empirical_sinkhorn2(x, y, 0.1, a, isLazy=lazy, log=True) for lazy in (False, True)]",
    "ot.bregman.empirical_sinkhorn_divergence(x, y, 0.2, a, b, log=True)",
    "ot.barycenter(A, C1**2, 0.1, log=True, **tight), ot.bregman.barycenter_sinkhorn(A, C1, 0.1, **tight)",
    *(f"ot.barycenter(A, D1, 0.1, w, {method!r}, log=True, **tight)" for method in METHODS[1::2]),
    "ot.bregman.barycenter_stabilized(A, C1, 0.1, weights=w, **tight)",
    "ot.bregman.barycenter_debiased(A, C1, 0.1, w, 'sinkhorn_log', log=True, **tight)",
    "ot.bregman.convolutional_barycenter2d(images, 0.03, np.array([0.3, 0.7]), log=True, **tight)",
    "ot.bregman.convolutional_barycenter2d_debiased(images, 0.03, log=True, **tight)",
    "ot.bregman.free_support_sinkhorn_barycenter([x, y], [a, b], new, 0.1, log=True)",
    *(
        f"ot.sinkhorn_unbalanced(2 * a, b, M, 0.1, {rho}, {method!r}, {kind!r}, log=True, **tight)"
        for method in UNBALANCED_METHODS
        # Give the translation-invariant method one strength: with two, POT's plan differs from its other methods'.
        for kind, rho in (("kl", 0.5), ("entropy", 2 if "invariant" in method else (0.5, 2)))
    ),
    *(
        f"ot.unbalanced.{name}(a, b, M, 0.1, [1], **tight)"
        for name in (
            "sinkhorn_knopp_unbalanced",
            "sinkhorn_stabilized_unbalanced",
            "sinkhorn_unbalanced_translation_invariant",
        )
    ),
    "[ot.sinkhorn_unbalanced(2 * a, b, M, 0.1, 1, c=own, log=True, **tight)[1]['logu'] for own in (None, c)]",
    "ot.sinkhorn_unbalanced(a, b, M, 0.1, 1, c=c, log=True, **tight)",
    "ot.sinkhorn_unbalanced(a, b, M, 0.1, np.inf, **tight)",
    "ot.sinkhorn_unbalanced2(a, B, M, 0.1, 1, log=True, **tight), ot.sinkhorn_unbalanced2(a, b, M, 0.1, 1, **tight)",
    "ot.sinkhorn_unbalanced2(2 * a, b, M, 0.1, (np.inf, 1), returnCost='total', **tight)",
    "ot.barycenter_unbalanced(A * [1, 2, 3], D1, 0.1, 0.5, weights=w, log=True, **tight)",
    *(f"ot.unbalanced.barycenter_unbalanced_{name}(A, C1, 0.1, 2, **tight)" for name in ("sinkhorn", "stabilized")),
    "[ot.unbalanced.mm_unbalanced(2 * a, b, M, (0.3, 0.5), own, 0.1, log=True, numItermax=9999) for own in (None, c)]",
    *(
        f"ot.unbalanced.mm_unbalanced2(2 * a, b, M, 0.3, div={div!r}, returnCost='total', numItermax=30_000)"
        for div in ("kl", "l2")
    ),
    "ot.partial.entropic_partial_wasserstein(a, b, M, 0.1, 0.8, numItermax=5000, log=True)",
    "ot.partial.entropic_partial_wasserstein_logscale(a, 0.7 * b, M, 0.1, numItermax=2000)",
    *(f"ot.solve(M, 2 * a, 2 * b, 0.1, reg_type={kind!r})" for kind in ("KL", "entropy")),
    *(
        f"ot.solve(M, 2 * a, b, 0.1, None, {kind!r}, unbalanced=1, tol=1e-12, max_iter=9999).value"
        for kind in ("KL", "entropy")
    ),
    "ot.solve(M, 2 * a, b, 0.1, unbalanced=(np.inf, 1)), ot.solve(M, a, b, 0.1, c, unbalanced=(np.inf, 1))",
    "ot.solve(M, 2 * a, b, 0.1, unbalanced=1).potentials, ot.solve(M, 2 * a, b, unbalanced=0.3, max_iter=30_000).value",
    "np.add.outer(*ot.solve(M, a, b, 0.1).potentials), ot.solve(M, a, b, 0.1).marginals",
    "ot.solve_sample(x, y, a, b, reg=0.2, debias=True), ot.solve_sample(x, y, reg=0.1, lazy=True).lazy_plan[:]",
    *(
        f"ot.solve_batch(np.stack([M, c]), 0.1, A.T[:2], B.T[:2], tol=1e-10, reg_type={kind!r})"
        for kind in ("kl", "entropy")
    ),
    *(
        f"ot.solve_sample_batch(x[None], y[None], 0.1, metric={metric!r}, p=3, tol=1e-10)"
        for metric in ("euclidean", "minkowski")
    ),
]
GROMOV = [
    f"ot.gromov.{entropic}{kind}{fused}gromov_wasserstein{two}({'M, ' if fused else ''}{spaces}, a, "
    f"{'' if kind == 'semirelaxed_' else 'b, '}{'m=0.6, ' if kind == 'partial_' else ''}"
    f"{'alpha=0.7, ' if fused else ''}loss_fun={loss!r}, log=True)"
    for entropic in ("", "entropic_")
    for kind in ("", "semirelaxed_", "partial_")
    for fused in ("", "fused_")
    for two, spaces, loss in (("", "C1, C2", "square_loss"), ("2", "D1, D2", "square_loss"), ("2", "D1, D2", "kl_loss"))
    # Skip entropic partial fused Gromov-Wasserstein, in which POT's plan ignores the feature cost M.
    if not (entropic and kind == "partial_" and fused)
] + [
    "ot.gromov_wasserstein(C1, C2, a, b, 'kl_loss'), ot.gromov_wasserstein2(C1, C2, G0=ot.emd([], [], M))",
    "ot.partial.partial_gromov_wasserstein(C1, C2, a, b, 0.6, log=True)",
    "ot.partial.entropic_partial_gromov_wasserstein2(C1, C2, a, b, 0.1, 0.6, log=True)",
    "ot.solve_gromov(C1, C2, a=a, b=b), ot.solve_gromov(D1, D2, M, a, b, 'KL', alpha=0.3).log",
    "ot.solve_gromov(C1, C2, reg=0.1), ot.solve_gromov(C1, C2, M, reg=0.1)",
    *(f"ot.solve_gromov(C1, C2, M, a, b, alpha={alpha})" for alpha in (0, 1)),
    *(f"ot.solve_gromov(C1, C2, {M}, a, b, alpha=0.3, reg=0.1, unbalanced=1, tol=1e-10)" for M in ("None", "M")),
    *(f"ot.solve_gromov(C1, C2, None, a, reg={reg}, unbalanced_type='semirelaxed')" for reg in (None, 0.1)),
    *(f"ot.solve_gromov(C1, C2, reg={reg}, unbalanced=0.6, unbalanced_type='partial')" for reg in (None, 0.1)),
    # The feature cost M nearly determines the plan here. Otherwise POT's proximal steps take a minute to converge.
    "ot.solve_gromov_batch(C1[None], C1[None], 0.2, a[None], a[None], M=D1[None], alpha=0.3, max_iter=500, tol=1e-7)"
    ".value",
]
ADAPTATION = [
    f"[(e.coupling_, e.log_, e.transform(x), e.transform(new), e.inverse_transform(Xt=y), e.inverse_transform(Xt=new),"
    f" e.transform_labels(ys), e.inverse_transform_labels(ys[2:]), e.fit_transform(x, {labels}))"
    f" for e in [ot.da.{estimator}.fit(x, {labels})]]"
    for estimator in (
        "EMDTransport()",
        "EMDTransport(norm='median', log=True, metric='euclidean')",
        "SinkhornTransport(0.2)",
        "SinkhornTransport(0.2, norm='max', limit_max=2)",
        "SinkhornTransport(0.2, 'sinkhorn', out_of_sample_map='ferradans')",
        "UnbalancedSinkhornTransport(0.1, 1, max_iter=1000, log=True)",
    )
    for labels in ("None, y", "ys, y, yt")
]


@pytest.mark.parametrize("asymmetry", [0, 0.3])
def test_a_batch_of_gromov_problems_ends_at_stationary_plans_near_pots(asymmetry):
    rng = np.random.default_rng(0)
    C1, C2 = (ot.dist_batch(x, x) + asymmetry * rng.random((30, 9, 9)) for x in rng.random((2, 30, 9, 2)))
    a, b = rng.dirichlet([5] * 9, (2, 30))
    ours, theirs = (library.solve_gromov_batch(C1, C2, 0.05, a, b) for library in (ferrot.pot, ot))
    assert ours.value.mean() < 1.02 * theirs.value.mean()
    a[:, 0], a[:, 1] = 0, a[:, 0] + a[:, 1]
    ours = ferrot.pot.solve_gromov_batch(C1, C2, 1e-4, a, b)
    assert_allclose(ours.marginals, (a, b), atol=1e-14)
    for value, plan, *problem in zip(ours.value, ours.plan, C1, C2, a, b, strict=True):
        assert ot.gromov.gromov_wasserstein2(*problem, G0=plan) == pytest.approx(value, rel=1e-6)


@pytest.mark.filterwarnings("ignore:w. has no effect")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", EXACT)
def test_exact(case, seed):
    check(case, seed, 1e-8)


@pytest.mark.filterwarnings("ignore:POT 0.9.7 leaves", "ignore:reg_type")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", ENTROPIC + ADAPTATION)
def test_entropic(case, seed):
    check(case, seed, 1e-5)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", GROMOV)
def test_gromov(case, seed):
    check(case, seed, 1e-3)


@pytest.mark.parametrize("seed", range(2))
def test_proximal_steps(seed):
    with pytest.warns(ferrot.ConvergenceWarning):
        check("ot.gromov.entropic_gromov_wasserstein(C1, C2, a, b, epsilon=0.3, solver='PPA', max_iter=10)", seed, 1e-5)


def test_the_scalings_in_logs_give_the_plan():
    own = inputs(0)
    kernel = np.exp(-own["M"] / 0.1)
    plan, log = ferrot.pot.sinkhorn(own["a"], own["b"], own["M"], 0.1, log=True)
    assert_allclose(log["u"][:, None] * kernel * log["v"], plan)
    _, log = ferrot.pot.sinkhorn(own["a"], own["b"], own["M"], 0.1, "sinkhorn_stabilized", log=True)
    assert_allclose(np.exp(np.add.outer(log["alpha"], log["beta"]) / 0.1) * kernel, plan)


def test_batches_with_no_reg_are_exact():
    own = inputs(0)
    found = ferrot.pot.solve_sample_batch(np.stack([own["x"]] * 2), np.stack([own["y"], own["y"] + 1]))
    assert_allclose(found.value, [ot.emd2([], [], ot.dist(own["x"], own["y"] + shift)) for shift in (0, 1)])
    assert_allclose(pickle.loads(pickle.dumps(found)).plan, found.plan)


def test_tv_and_the_fused_partial_plan_meet_their_definitions():
    """Checks TV and entropic partial fused plans by their definitions, because POT's answers are not optimal."""
    own = inputs(0)
    a, b, M, C1, C2 = (own[name] for name in ("a", "b", "M", "C1", "C2"))
    found = ferrot.pot.solve(M, a, b, unbalanced=0.05, unbalanced_type="TV")
    plan = ot.partial.partial_wasserstein_lagrange(0.5 * a, 0.5 * b, M, 0.1) * 2
    assert_allclose(found.value, (plan * M).sum() + 0.1 * (1 - plan.sum()))
    plan = ferrot.pot.gromov.entropic_partial_fused_gromov_wasserstein(M, C1, C2, a, b, 0.1, 0.6, alpha=0.7)
    costs = 1.4 * ot.partial.gwgrad_partial(C1, C2, plan) + 0.3 * M
    assert_allclose(plan, ot.partial.entropic_partial_wasserstein(a, b, costs, 0.1, 0.6), atol=1e-6)


def public(module):
    return getattr(module, "__all__", None) or [
        name
        for name, own in vars(module).items()
        if getattr(own, "__module__", "") == module.__name__ and name[0] != "_"
    ]


@pytest.mark.parametrize("module", ["", *MODULES])
def test_every_name_has_pots_signature_or_is_pots(module):
    ours, theirs = (getattr(library, module) if module else library for library in (ferrot.pot, ot))
    for name in set(public(theirs)) & set(vars(theirs)) - {"BaseTransport", "_get_loss_unbalanced"}:
        found = getattr(ours, name)
        if name not in ours.__all__:
            expected = getattr(theirs, name)
            assert inspect.ismodule(expected) or inspect.unwrap(found) is inspect.unwrap(expected), name
        elif callable(found):
            pair = [inspect.signature(own).parameters.values() for own in (found, getattr(theirs, name))]
            pair = [
                [(own.name, own.kind, getattr(own.default, "__name__", own.default)) for own in side] for side in pair
            ]
            assert pair[0] == pair[1], name


@pytest.mark.parametrize("big_m", [1e8, 1e13, 1e30, np.finfo(float).max])
@pytest.mark.parametrize("reg", [0, 0.3])
def test_a_huge_cost_is_paid_by_the_least_mass_that_must(big_m, reg):
    M, crosses = inputs(0)["M"], (np.arange(8) < 3)[:, None] != (np.arange(6) < 3)
    found = ferrot.pot.solve(np.where(crosses, big_m, M), reg=reg)
    # POT solves with 30 in place of the big-M cost. That is high enough that any avoidable mass on those pairs is under
    # the tolerance.
    expected = ot.solve(
        np.where(crosses, 30, M), reg=reg, method="sinkhorn_log" if reg else None, max_iter=10**5, tol=1e-11
    )
    assert_allclose(found.plan, expected.plan, atol=1e-8)
    assert found.value_linear == pytest.approx(big_m / 8, rel=1e-6)


def test_labelled_classes_may_have_unequal_shares():
    own, labels = inputs(0), {"ys": np.arange(8) // 3 > 0, "yt": np.arange(6) // 3 > 0}
    plan = ferrot.pot.da.SinkhornTransport().fit(Xs=own["x"], Xt=own["y"], **labels).coupling_
    assert_allclose([plan.sum(), plan[labels["ys"][:, None] != labels["yt"]].sum()], [1, 1 / 8])


def test_bad_input():
    own = inputs(0)
    a, b, M = own["a"], own["b"], own["M"]
    with pytest.raises(AssertionError, match="same sum"):
        ferrot.pot.emd(a, 2 * b, M)
    for call in (
        lambda: ferrot.pot.emd(b, a, M),
        lambda: ferrot.pot.emd(a, b, M * np.nan),
        lambda: ferrot.pot.sinkhorn(a, b, M, 0),
        lambda: ferrot.pot.sinkhorn(a, b, M, 1, "other"),
        lambda: ferrot.pot.partial.partial_wasserstein(a, b, M, 2),
        lambda: ferrot.pot.gromov_wasserstein(M, M),
        lambda: ferrot.pot.wasserstein_1d(a * np.nan, b),
    ):
        with pytest.raises(ValueError):
            call()


@pytest.mark.parametrize("rhos", [(1.0, 1.0), (np.inf, 0.5), (0.3, 2.0)])
@pytest.mark.parametrize("reference", ["product", "c", "entropy"])
def test_an_unbalanced_value_is_the_documented_objective(rhos, reference):
    given = inputs(0)
    a, b, M, c = given["a"], 1.5 * given["b"], given["M"], given["c"]
    options = {"product": {}, "c": {"c": c}, "entropy": {"reg_type": "entropy"}}[reference]
    found = ferrot.pot.solve(M, a, b, 0.1, unbalanced=rhos, **options)
    plan, kl = found.plan, lambda p, q: scipy.special.kl_div(p, q).sum()
    entropy = kl(plan, 1) - plan.size if reference == "entropy" else kl(plan, options.get("c", np.outer(a, b)))
    marginals = zip(rhos, (plan.sum(1), plan.sum(0)), (a, b), strict=True)
    expected = (M * plan).sum() + 0.1 * entropy + sum(rho * kl(p, q) for rho, p, q in marginals if rho < np.inf)
    total = ferrot.pot.sinkhorn_unbalanced2(a, b, M, 0.1, rhos, returnCost="total", **options)
    assert_allclose([found.value, total], expected, 1e-5)


@pytest.mark.parametrize("mass", [1.0, 1e-9, 1e6])
def test_unequal_masses_are_refused_at_any_scale(mass):
    given = inputs(0)
    a, b, M, x, y = mass * given["a"], 1.1 * mass * given["b"], given["M"], given["x"], given["y"]
    for call in (
        lambda: ferrot.pot.emd(a, b, M),
        lambda: ferrot.pot.sinkhorn(a, b, M, 0.1),
        lambda: ferrot.pot.solve(M, a, b),
        lambda: ferrot.pot.emd2_1d(x[:, 0], y[:, 0], a, b),
        lambda: ferrot.pot.wasserstein_1d(x, y, a, b),
        lambda: ferrot.pot.solve_sample(x, y, a, b, method="1d"),
    ):
        with pytest.raises(ValueError, match="same sum"):
            call()


def test_a_high_or_infinite_power():
    x, y = np.zeros((1, 2)), np.array([[3e3, 4e3], [0, 0]])
    for array in (np.asarray, jnp.asarray):
        for p, expected in {3: 91 ** (1 / 3), 500: 4, np.inf: 4}.items():
            assert_allclose(ferrot.pot.dist(array(x), array(y), "minkowski", p), [[1e3 * expected, 0]], 1e-6)
    for p in (np.inf, np.nan, 0.5):
        for call in (ferrot.pot.wasserstein_1d, ferrot.pot.partial.partial_wasserstein_1d):
            with pytest.raises(ValueError, match="p: must be"):
                call(y[0], y[1], p=p)


@pytest.mark.parametrize("norm", ["max", "median", "log"])
def test_costs_are_normalised_in_place_where_pot_does(norm):
    for array in (np.array, torch.tensor):
        ours, theirs = (array(inputs(0)["M"]) for _ in range(2))
        assert_allclose(ferrot.pot.utils.cost_normalization(ours, norm), ot.utils.cost_normalization(theirs, norm))
        assert_allclose(ours, theirs)
    costs = torch.tensor(inputs(0)["M"], requires_grad=True)
    assert torch.autograd.gradcheck(lambda own: ferrot.pot.utils.cost_normalization(own + 1, norm), costs)


@pytest.mark.parametrize(
    "convert",
    [
        np.float32,
        torch.tensor,
        lambda own: torch.tensor(own, dtype=torch.float32),
        lambda own: jnp.asarray(own, "float32"),
    ],
    ids=["numpy f32", "torch", "torch f32", "jax"],
)
@pytest.mark.parametrize(
    "case",
    [
        "ot.dist(x, y)",
        "ot.dist(x, metric='euclidean')",
        "ot.unif(3, type_as=x)",
        "ot.emd([], [], M)",
        "ot.emd2(a, b, M)",
        "ot.sinkhorn(a, b, M, 0.1, log=True)[1]['u']",
        "ot.sinkhorn_unbalanced2(a, b, M, 0.1, 1)",
        "ot.barycenter(A, C1, 0.1)",
        "ot.wasserstein_1d(x, y)",
        "ot.partial.partial_wasserstein(a, b, M, 0.5)",
        "ot.gromov.entropic_fused_gromov_wasserstein2(M, C1, C2)",
        "ot.solve_sample(x, y, reg=0.1).plan",
        "ot.solve_batch(M[None], 0.1).value",
        "ot.da.SinkhornTransport().fit(Xs=x, Xt=y).transform(new)",
    ],
)
def test_arrays_come_back_as_they_came(case, convert):
    own = inputs(0)
    arrays = {name: convert(own[name]) for name in ("x", "y", "new", "a", "b", "M", "A", "C1", "C2")}
    found = eval(case, {"ot": ferrot.pot, **arrays})
    assert found.dtype == arrays["x"].dtype and isinstance(found, (type(arrays["x"]), np.generic))
    assert_allclose(np.asarray(found), eval(case, {"ot": ferrot.pot, **own}), rtol=1e-3, atol=1e-5)
