"""Tests PyTorch derivatives against finite differences and closed forms.

It covers second derivatives, derivatives of plans and barycenters, and derivatives in `reg` and `unbalanced`.
"""

import subprocess
import sys
from itertools import product

import ferrot.pot as ot
import ferrot.torch as ft
import pytest
import torch
from ferrot.geomloss import SamplesLoss
from torch.testing import assert_close

TIGHT = {"tol": 1e-12}


def tensors(*shapes):
    generator = torch.Generator().manual_seed(0)
    return [(0.2 + torch.rand(shape, generator=generator, dtype=torch.float64)).requires_grad_() for shape in shapes]


def normalised(weights):
    return weights / weights.sum(-1, keepdim=True)


def check(function, inputs, step=1e-6):
    """Checks the first and second derivatives of `function` against finite differences, along random directions."""
    torch.manual_seed(0)
    options = {"eps": step, "atol": 1e-6, "rtol": 1e-4, "fast_mode": True, "nondet_tol": 1e-9}
    assert torch.autograd.gradcheck(function, inputs, **options)
    assert torch.autograd.gradgradcheck(function, inputs, **options)


def weights_and_options(kind, a, b, strength):
    """Returns the weights `a` and `b`, normalised if balanced, and the penalty options for `kind`, one of `KINDS`."""
    if kind == "balanced":
        return normalised(a), normalised(b), {}
    given = {
        "pair": (strength, None),
        "per point": (strength * a, "berg:1"),
        "TV": strength / 8,
        "partial": strength + 1,
    }
    if kind in ("range:0.7:1.2", "power:0.5:2"):
        return a, b, {"unbalanced": kind}
    return (
        a,
        b,
        {"unbalanced": given.get(kind, strength), "unbalanced_type": "KL" if kind in ("pair", "per point") else kind},
    )


KINDS = ["balanced", "KL", "pair", "per point", "berg", "hellinger", "TV", "partial", "range:0.7:1.2", "power:0.5:2"]
# The shapes of a test problem's tensors: the two clouds, their weights, `reg` and the penalty's strength.
PROBLEM = ((5, 2), (4, 2), (5,), (4,), (), ())


@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("loss", [ft.entropic_ot, ft.sinkhorn_divergence])
def test_losses(loss, kind, learns):
    def function(x, y, a, b, reg, strength):
        *weights, options = weights_and_options(kind, a, b, strength)
        if kind == "per point" and not learns:
            options["unbalanced"] = (torch.linspace(0.5, 1, 5), "berg:1")
        return loss(x, y, *weights, reg=reg / 5, **options, **TIGHT)

    inputs = tensors(*PROBLEM)
    check(function, inputs[:4] + [own.detach().requires_grad_(learns) for own in inputs[4:]])


@pytest.mark.parametrize("metric", ["euclidean", "cityblock", "cosine", "power:1.5", "power:2", "wfr:0.2"])
def test_losses_under_each_metric(metric):
    def function(x, y, a, b, reg, strength):
        return ft.sinkhorn_divergence(x, y, a, b, metric, reg=reg / 5, unbalanced=strength, **TIGHT)

    check(function, tensors(*PROBLEM))


@pytest.mark.parametrize(
    ("function", "shapes"),
    [
        (lambda x, y: ft.sinkhorn_divergence(x, y, reg=0.1, **TIGHT), [(2, 5, 2), (4, 2)]),
        (lambda x, y: ft.entropic_ot(x, y, reg=1.0, **TIGHT), [(5, 100), (4, 100)]),
        (lambda x, y: ft.entropic_ot(x, y, reg=0.05, **TIGHT), [(150, 3), (140, 3)]),
        (lambda x, y: ft.entropic_ot(x, y, None, None, "euclidean", reg=0.1, **TIGHT), [(500, 3), (400, 3)]),
        (lambda x, y: ft.entropic_ot(x, y, torch.tensor([0.5, 0, 0.5]), reg=0.1, **TIGHT), [(3,), (4,)]),
        (lambda M, a, reg: ft.solve(M, a, reg=reg, unbalanced=1, **TIGHT), [(2, 5, 4), (5,), ()]),
        (lambda M: ft.solve(M.where(~torch.eye(4, dtype=bool), torch.inf), reg=0.2, **TIGHT), [(4, 4)]),
        (lambda x, y, a, b: ft.mmd(x, y, a, b, "gaussian:0.5"), PROBLEM[:4]),
        (lambda x, y, a, b: ft.mmd(x, y, a, b, "laplacian:0.5"), PROBLEM[:4]),
        (lambda x, y, a, b: ft.mmd(x, y, normalised(a), normalised(b)), PROBLEM[:4]),
        (lambda x, y, blur, reach: SamplesLoss(blur=blur, reach=reach, **TIGHT)(x, y), [(5, 2), (4, 2), (), ()]),
        (lambda x, y, blur: SamplesLoss(blur=blur, debias=False, **TIGHT)(x, y), [(5, 2), (4, 2), ()]),
    ],
)
def test_other_losses(function, shapes):
    check(function, tensors(*shapes))


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_plans_products(kind, metric):
    def function(x, y, a, b, reg, strength, features):
        *weights, options = weights_and_options(kind, a, b, strength)
        plan = ft.transport_plan(x, y, *weights, metric, reg=reg / 5, **options, **TIGHT)
        parts = (plan @ features, plan.T @ x[:, 0], plan.barycentric_map(), plan.sum(0), plan.value)
        return torch.cat([own.ravel() for own in parts])

    check(function, tensors(*PROBLEM, (4, 3)))


@pytest.mark.parametrize(("kind", "scale"), [("KL", 1), ("berg", 1), ("TV", 0.1), ("partial", 2), ("per point", 1)])
def test_an_exact_value_has_slopes_in_its_strengths(kind, scale):
    def function(x, y, a, b, strength):
        options = (
            {"unbalanced": (strength * a, 1.0)}
            if kind == "per point"
            else {"unbalanced": scale * strength, "unbalanced_type": kind}
        )
        return ft.entropic_ot(x, y, a, b, reg=0, **options)

    assert torch.autograd.gradcheck(function, tensors(*PROBLEM[:5]))


@pytest.mark.parametrize(
    ("place", "is_balanced", "debiased"),
    [*product(["support", "M", "grid"], [False, True], [False, True]), ("free", True, False), ("free", False, True)],
)
def test_barycenters(place, is_balanced, debiased):
    def function(clouds, masses, weights, support, reg, rho):
        masses, line = normalised(masses) if is_balanced else masses, torch.arange(4.0)[:, None] / 3
        options = {
            "weights": weights,
            "reg": reg / (20 if place == "free" else 8),
            "unbalanced": None if is_balanced else rho,
            "debiased": debiased,
            **TIGHT,
        }
        if place == "grid":
            return ft.barycenter(masses.reshape(2, 2, 2), grid=True, **options).masses
        if place == "M":
            points = line + support[:, :1] / 10
            return ft.barycenter(masses, M=(points - points.T).square(), **options).masses
        where = {"support": line + support / 10} if place == "support" else {}
        return torch.column_stack(ft.barycenter(line + clouds / 10, masses, **where, **options))

    check(function, tensors((2, 4, 2), (2, 4), (2,), (4, 2), (), ()), 1e-5)


@pytest.mark.parametrize(
    "case",
    [
        "ot.sinkhorn(a, b, M, reg)",
        "ot.sinkhorn2(a, b, M, 0.1)",
        "ot.sinkhorn2(a, b[:, None], M, reg)",
        "ot.bregman.empirical_sinkhorn_divergence(x, y, reg, a, b)",
        "ot.solve(M, a, b, reg).value",
        "ot.solve(M, a, b, reg, reg_type='entropy').value",
        "ot.solve_sample(x, y, u, v, reg=reg, unbalanced=rho, unbalanced_type='L2').value",
        "ot.solve(M, u, v, 0.1, unbalanced=1, unbalanced_type='L2').plan",
        "ot.solve(M, u, v, reg, unbalanced=rho / 8, unbalanced_type='TV').value_linear",
        "ot.solve_batch(M[None], reg, a[None], b[None], tol=0).value",
        "ot.sinkhorn_unbalanced(u, v, M, reg, (rho, 0.5), reg_type='entropy', stopThr=0)",
        "ot.sinkhorn_unbalanced2(u, v, M, reg, rho, c=M + 1, returnCost='total', stopThr=0)",
        "ot.unbalanced.mm_unbalanced2(u, v, M, rho, reg=reg)",
        "ot.partial.entropic_partial_wasserstein(u, v, M, reg, rho + 1)",
        "ot.partial.entropic_partial_wasserstein(u, v / 2, M, 0.1)",
        "ot.barycenter(A / A.sum(0), C, reg, normalised(v[:2]), stopThr=0)",
        "ot.bregman.barycenter_debiased(A / A.sum(0), C, reg, normalised(v[:2]), stopThr=0)",
        "ot.barycenter_unbalanced(A, C, reg, rho, weights=normalised(v[:2]), stopThr=0)",
        "ot.bregman.convolutional_barycenter2d((A / A.sum(0)).T.reshape(2, 2, 2), reg, normalised(v[:2]), stopThr=0)",
    ],
)
def test_pots_functions(case):
    def function(x, y, u, v, reg, rho, A):
        line = torch.arange(4.0)[:, None] / 2 + y / 10
        names = {"a": normalised(u), "b": normalised(v), "M": ot.dist(x, y), "C": ot.dist(line), "reg": reg / 5}
        return eval(
            case, {"ot": ot, "normalised": normalised, "x": x, "y": y, "u": u, "v": v, "rho": rho, "A": A, **names}
        )

    check(function, tensors(*PROBLEM, (4, 2)), 1e-4)


@pytest.mark.parametrize(
    "function",
    [
        lambda M, u, v, rho: ot.unbalanced.mm_unbalanced2(u, v, M, (rho, 2 * rho), returnCost="total"),
        lambda M, u, v, rho: ot.unbalanced.mm_unbalanced2(u, v, M, rho, div="l2", returnCost="total"),
        lambda M, u, v, mass: ot.partial.partial_wasserstein2(u, v, M, 2 * mass),
    ],
)
def test_pots_exact_values_have_slopes_in_their_strengths(function):
    assert torch.autograd.gradcheck(function, tensors((5, 4), (5,), (4,), ()))


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: ft.sinkhorn_divergence(x, y, reg=0.1, unbalanced=1.0),
        lambda x, y: ft.entropic_ot(x[None], y, reg=y[0, 0]).sum(),
        lambda x, y: ft.mmd(x, y),
        lambda x, y: ft.transport_plan(x, y, reg=0.1).barycentric_map().square().sum(),
        lambda x, y: ft.barycenter([x, y], reg=0.05).points.square().sum(),
        lambda x, y: SamplesLoss(blur=0.3)(x, y),
        lambda x, y: ot.sinkhorn2([], [], ot.dist(x, y), 0.1),
    ],
)
def test_torch_func_agrees_with_backward(function):
    x, y = tensors((5, 2), (4, 2))
    (first,) = torch.autograd.grad(function(x, y), x, create_graph=True)
    (mixed,) = torch.autograd.grad(first.square().sum(), y)
    x, y = x.detach(), y.detach()
    assert_close(torch.func.grad(function)(x, y), first)
    assert_close(torch.func.grad(lambda y: torch.func.grad(function)(x, 1 * y).square().sum())(y), mixed)


def test_what_has_no_derivative_raises():
    x, y = tensors((3, 2), (4, 2))
    empty = torch.tensor([0.5, 0, 0.5], requires_grad=True)
    for value in (ft.entropic_ot(x, y, reg=0), ft.entropic_ot(x, y, empty, reg=0.1)):
        (first,) = torch.autograd.grad(value, x, create_graph=True)
        with pytest.raises(NotImplementedError, match="second derivative|one is 0"):
            first.square().sum().backward()
    with pytest.raises(NotImplementedError, match="forward-mode"):
        torch.func.jvp(lambda x: ft.entropic_ot(x, y.detach(), reg=0.1), (x.detach(),), (x.detach(),))


HESSIAN_PRODUCT = """
import resource, torch, ferrot.torch
def product(count):
    torch.manual_seed(0)
    x, y = torch.rand(count, 3, requires_grad=True), torch.rand(count, 3) ** 2
    loss = ferrot.torch.sinkhorn_divergence(x, y, reg=0.01, backend="cpu")
    (first,) = torch.autograd.grad(loss, x, create_graph=True)
    return count * torch.autograd.grad(first[:, 0].sum(), x)[0] - torch.tensor([2.0, 0, 0])
product(100)
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(product(20_000).abs().mean().item(), (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the peak memory is read in Linux's units")
def test_a_large_hessian_product_is_right_in_linear_memory():
    """Checks a Hessian-vector product on 20,000 points against its closed form, and bounds its memory.

    Translating the first cloud by t adds |t|^2 and terms linear in t to the divergence. So the Hessian times a unit
    translation is, at each point, twice that point's weight along the translation.
    """
    output = subprocess.run([sys.executable, "-c", HESSIAN_PRODUCT], capture_output=True, text=True, check=True).stdout
    error, megabytes = map(float, output.split())
    assert error < 5e-3 and megabytes < 150


@pytest.mark.parametrize("shift", [3, 10])
@pytest.mark.parametrize(
    "loss",
    [
        lambda x, y, reg: ft.entropic_ot(x, y, reg=reg),
        lambda x, y, reg: ft.solve((x[:, None] - y).square().sum(2), reg=reg),
        lambda x, y, reg: ot.solve((x[:, None] - y).square().sum(2), reg=reg).value,
    ],
    ids=["clouds", "costs", "pot"],
)
def test_clouds_that_are_far_apart_have_their_derivatives_in_float32(loss, shift):
    x, y = (own.detach() for own in tensors((30, 2), (30, 2)))

    def derivatives(x, y):
        x, reg = x.requires_grad_(), x.new_tensor(0.02).requires_grad_()
        in_x, in_reg = torch.autograd.grad(loss(x, y, reg), (x, reg), create_graph=True)
        return torch.autograd.grad(in_x, x, x.detach() - 0.7)[0].double(), in_reg.double()

    # Under the squared Euclidean cost, translating one cloud does not change the plan, so these derivatives must match.
    for found, expected in zip(derivatives(x.float(), y.float() + shift), derivatives(x, y), strict=True):
        assert (found - expected).norm() < 0.01 * expected.norm()


def test_a_debiased_barycenter_has_its_derivatives_at_the_default_tolerance():
    x, y, support, weights = tensors((30, 2), (30, 2), (30, 2), (2,))
    found, expected = (
        torch.autograd.grad(
            ft.barycenter([x, y], weights=weights, reg=0.03, support=support, tol=tol).masses.square().sum(), x
        )[0]
        for tol in (None, 1e-9)
    )
    assert (found - expected).norm() < 0.02 * expected.norm()


def test_a_batch_has_no_strength_for_each_problem():
    x, y = tensors((2, 5, 2), (4, 2))
    for name in "reg", "unbalanced":
        with pytest.raises(ValueError, match=f"{name}: .*batch shares"):
            ft.entropic_ot(x, y, **{"reg": 0.1, name: torch.tensor([0.1, 10.0])})


def test_a_barycenters_masses_that_underflow_leave_its_gradient_as_it_is():
    x, y, support = torch.rand(3, 30, 2, generator=torch.Generator().manual_seed(11)).double()
    x.requires_grad_()
    barycenters = [
        ft.barycenter([x, y], weights=torch.tensor([0.3, 0.7]), reg=0.03, support=support, tol=tol)
        for tol in (1e-7, 1e-9)
    ]
    found, expected = (torch.autograd.grad(own.masses.square().sum(), x)[0] for own in barycenters)
    assert (found - expected).norm() < 0.01 * expected.norm()
