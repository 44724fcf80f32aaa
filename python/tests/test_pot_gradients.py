"""Tests the gradients of `ferrot.pot` against finite differences and against POT's gradients."""

import ferrot.pot
import numpy as np
import ot
import pytest
import torch

RNG = np.random.default_rng(0)
ARRAYS = {"x": RNG.random((5, 2)), "y": RNG.random((4, 2)), "u": 0.5 + RNG.random(5), "v": 0.5 + RNG.random(4)}
PROBE = torch.tensor(RNG.normal(size=(5, 4)))
TIGHT = "stopThr=1e-12"


def evaluate(case, library, x, y, u, v):
    distances = {"M": library.dist(x, y), "C1": library.dist(x) + 0.1, "C2": library.dist(y) + 0.1}
    weights = {"u": u, "v": v, "a": u / u.sum(), "b": v / v.sum()}
    return eval(case, {"ot": library, "inf": np.inf, "x": x, "y": y, "probe": PROBE, **weights, **distances})


def gradient(case, library):
    tensors = [torch.tensor(own, requires_grad=True) for own in ARRAYS.values()]
    return torch.autograd.grad(evaluate(case, library, *tensors), tensors, materialize_grads=True)


# Expressions whose gradients are compared with POT's, as well as with finite differences.
SHARED = [
    "ot.emd2(a, b, M)",
    "ot.emd2(a, b, M, log=True)[1]['cost']",
    "ot.sinkhorn2(a, b, M, 0.1)",
    "(ot.sinkhorn(a, b, M, 0.1) * probe).sum()",
    "(ot.sinkhorn(b, a, M.T, 0.1) * probe.T).sum()",
    f"ot.sinkhorn_unbalanced2(u, v, M, 0.1, (1, 0.3), {TIGHT})",
    f"(ot.sinkhorn_unbalanced(u, v, M, 0.1, 1, reg_type='entropy', {TIGHT}) * probe).sum()",
    "ot.bregman.empirical_sinkhorn_divergence(x, y, 0.3, a, b)",
    "ot.wasserstein_1d(x, y, a, b, 2).sum()",
    "ot.solve_sample(x, y, a, b, reg=0.1).value",
    "ot.solve(M, a, b, 0.1, reg_type='entropy').value",
    "ot.gromov_wasserstein2(C1, C2, a, b)",
    "ot.fused_gromov_wasserstein2(M, C1, C2, a, b, 'kl_loss', alpha=0.3)",
    "ot.gromov.entropic_fused_gromov_wasserstein2(M, C1, C2, a, b, epsilon=0.1)",
    "sum(ot.dist(x, y, metric).sum() for metric in ('euclidean', 'cityblock', 'cosine'))",
]
# Expressions whose gradients are compared with finite differences only.
OURS = [
    "ot.emd2_1d(x[:, 0], y[:, 0], a, b)",
    "ot.sinkhorn2(a, b[:, None], M, 0.1).sum()",
    f"ot.sinkhorn_unbalanced2(u, v, M, 0.1, (inf, 1), c=probe.exp(), returnCost='total', {TIGHT})",
    *(
        f"ot.unbalanced.mm_unbalanced2(u, v, M, 1, div={div!r}, returnCost={cost!r})"
        for div in ("kl", "l2")
        for cost in ("linear", "total")
    ),
    "ot.partial.partial_wasserstein2(u, v, M, 3)",
    "(ot.partial.entropic_partial_wasserstein(u, v, M, 0.1, 3) * probe).sum()",
    "ot.solve(M, u, v, 0.1, unbalanced=0.2, unbalanced_type='TV').value",
    "ot.solve(M, u, v, 0.1, unbalanced=0.2, unbalanced_type='TV').value_linear",
    "ot.solve(M, u, v, 0.1, unbalanced=1, unbalanced_type='L2').value_linear",
    "ot.solve_batch(M[None], 0.1, a[None], b[None], tol=1e-10).value.sum()",
    "ot.solve_sample_batch(x[None], y[None]).value.sum()",
    "ot.gromov.semirelaxed_fused_gromov_wasserstein2(M, C1, C2, a, alpha=0.1)",
    "ot.gromov.partial_fused_gromov_wasserstein2(M, C1, C2, a, b, 0.6, alpha=0.1)",
    "ot.gromov.entropic_partial_gromov_wasserstein2(C1, C2, a, b, 0.1, 0.8, tol=1e-9)",
    "ot.solve_gromov(C1, C2, M, a, b, reg=0.1).value",
    "ot.solve_gromov(C1, C2, M, a, b, reg=0.1, unbalanced=1, tol=1e-10).value",
    "ot.dist(x, metric='euclidean').sum()",
]


@pytest.mark.parametrize("case", SHARED)
def test_gradients_are_pots(case):
    torch.testing.assert_close(gradient(case, ferrot.pot), gradient(case, ot), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("case", SHARED + OURS)
def test_gradients_are_slopes(case):
    rng, step = np.random.default_rng(1), 1e-4
    for name, found in zip(ARRAYS, gradient(case, ferrot.pot), strict=True):
        direction = rng.normal(size=found.shape)
        ends = [{**ARRAYS, name: ARRAYS[name] + sign * step * direction} for sign in (1, -1)]
        ahead, behind = (evaluate(case, ferrot.pot, *map(torch.tensor, end.values())) for end in ends)
        assert float(np.vdot(found.numpy(), direction)) == pytest.approx(
            float(ahead - behind) / (2 * step), 1e-3, 1e-5
        ), name


def test_grad_says_what_is_differentiated():
    M = torch.rand(3, 3, requires_grad=True)
    for grad, expected in {"autodiff": [True, True], "envelope": [True, False], "detach": [False, False]}.items():
        found = ferrot.pot.solve(M, reg=0.1, grad=grad)
        assert [found.value.requires_grad, found.plan.requires_grad] == expected
    assert not ferrot.pot.emd([], [], M).requires_grad


def tensors(**changed):
    return [torch.tensor(own, requires_grad=True) for own in {**ARRAYS, **changed}.values()]


def with_empty_points():
    return {"u": ARRAYS["u"] * [1, 1, 0, 1, 1], "v": ARRAYS["v"] * [1, 0, 1, 1]}


@pytest.mark.parametrize(
    "case",
    [
        "ot.emd2(a, b, M)",
        "ot.sinkhorn2(a, b, M, 0.1)",
        "(ot.sinkhorn(a, b, M, 0.1) * probe).sum()",
        "ot.bregman.empirical_sinkhorn_divergence(x, y, 0.3, a, b).sum()",
        "ot.solve(M, a, b, 0.1).value",
        "ot.solve(M, u, v, 0.1, unbalanced=1).value",
        *(f"ot.sinkhorn_unbalanced2(u, v, M, 0.1, {rhos}, {TIGHT})" for rhos in ("(1, 0.3)", "(inf, 1)", "(0, 1)")),
        "ot.unbalanced.mm_unbalanced2(u, v, M, 1)",
        "ot.solve(M, u, v, 0.1, unbalanced=0.2, unbalanced_type='TV').value_linear",
        "(ot.partial.entropic_partial_wasserstein(u, v, M, 0.1, 2) * probe).sum()",
        "ot.gromov.entropic_fused_gromov_wasserstein2(M, C1, C2, a, b, epsilon=0.1)",
    ],
)
def test_the_gradient_in_a_weight_of_0_is_the_one_sided_slope(case):
    arrays, step = with_empty_points(), 1e-5
    variables = tensors(**arrays)
    gradients = torch.autograd.grad(evaluate(case, ferrot.pot, *variables), variables[2:])
    for (name, weights), found in zip(arrays.items(), gradients, strict=True):
        ends = [tensors(**{**arrays, name: weights + own * (weights == 0)}) for own in (step, 0)]
        ahead, here = (evaluate(case, ferrot.pot, *end).item() for end in ends)
        assert found[weights == 0].item() == pytest.approx((ahead - here) / step, 5e-3, 1e-4), name


@pytest.mark.parametrize(
    "case",
    [
        "ot.solve(M, a, b, 0.1, reg_type='entropy').value",
        "ot.sinkhorn_unbalanced2(u, v, M, 0.1, 1, reg_type='entropy')",
    ],
)
def test_an_infinite_slope_raises(case):
    variables = tensors(**with_empty_points())
    with pytest.raises(ValueError, match="infinite"):
        evaluate(case, ferrot.pot, *variables).backward()
    x, y, u, v = variables
    assert torch.autograd.grad(evaluate(case, ferrot.pot, x, y, u.detach(), v.detach()), x)[0].isfinite().all()


@pytest.mark.parametrize("case", [case for case in SHARED + OURS if "_1d" not in case and "ot.dist" not in case])
def test_a_second_derivative_is_a_slope_or_raises(case):
    x, *others = tensors()
    (first,) = torch.autograd.grad(evaluate(case, ferrot.pot, x, *others), x, create_graph=True)
    torch.testing.assert_close(first, gradient(case, ferrot.pot)[0])
    direction, step = PROBE[:, :2], 1e-4
    if any(name in case for name in ("emd", "gromov", "mm_", ".partial_wasserstein", "sample_batch")):
        with pytest.raises(NotImplementedError, match="second derivative"):
            torch.autograd.grad(first, x, direction)
        return
    ends = [tensors(x=ARRAYS["x"] + sign * step * direction.numpy()) for sign in (1, -1)]
    ahead, behind = (torch.autograd.grad(evaluate(case, ferrot.pot, *end), end[0])[0] for end in ends)
    torch.testing.assert_close(
        torch.autograd.grad(first, x, direction)[0], (ahead - behind) / (2 * step), rtol=1e-3, atol=1e-4
    )


@pytest.mark.parametrize(
    "case",
    [
        "ot.unbalanced.mm_unbalanced2(u, v, M, M.max())",
        "ot.solve(M, u, v, unbalanced=0.2, unbalanced_type='TV').value_linear",
        "ot.solve_gromov(C1, C2, M, a, b).value_quad",
        "ot.solve_gromov(C1, C2, M, a, b, reg=0.1, unbalanced=1).value_linear",
    ],
)
def test_a_gradient_that_would_be_left_out_raises(case):
    with pytest.raises(NotImplementedError, match="detach"):
        gradient(case, ferrot.pot)


@pytest.mark.parametrize("unbalanced", [None, 1.0])
def test_a_gromov_value_has_no_silent_slope_in_a_weight_of_0(unbalanced):
    line, a = torch.arange(3.0), torch.tensor([0.5, 0, 0.5], requires_grad=True)
    distances = (line[:, None] - line).abs()
    value = ferrot.pot.solve_gromov(distances, distances, a=a, reg=0.1, unbalanced=unbalanced).value
    with pytest.raises(NotImplementedError, match="one is 0"):
        value.backward()


def test_a_gradient_through_entropic_potentials_raises():
    costs = torch.tensor([[0.0, 1], [2, 0]], requires_grad=True)
    found, log = ferrot.pot.solve(costs, reg=0.5), ferrot.pot.sinkhorn([], [], costs, 0.5, log=True)[1]
    for potential in (found.potentials[0], log["u"]):
        with pytest.raises(NotImplementedError, match="potentials"):
            (potential.sum() + costs.sum()).backward()


@pytest.mark.parametrize(
    "case",
    [
        "ot.sinkhorn2(a, b, M, 0.1 * M.max())",
        f"ot.sinkhorn_unbalanced2(u, v, M, 0.1, (1, M.max()), {TIGHT})",
        f"ot.barycenter(a[:, None] * b.new_ones(2), C1, 0.1, {TIGHT}) @ probe[:, 0]",
        "ot.gromov.entropic_gromov_wasserstein2(C1, C2, a, b, epsilon=M.max())",
    ],
)
def test_gradients_in_strengths_and_through_barycenters_are_pots(case):
    torch.testing.assert_close(gradient(case, ferrot.pot), gradient(case, ot), rtol=1e-4, atol=1e-6)
