"""Tests `ferrot.geomloss` against GeomLoss, whose annealing is slowed (`scaling=0.999`) so that it converges."""

import geomloss
import pytest
import torch
from ferrot.geomloss import SamplesLoss


def clouds(batch=(), mass=1.0):
    generator = torch.Generator().manual_seed(0)
    a, x, b, y = (
        torch.rand(*batch, *shape, generator=generator, dtype=torch.float64) for shape in ((9,), (9, 2), (7,), (7, 2))
    )
    return [own.requires_grad_() for own in (mass * a.softmax(-1), x, b.softmax(-1), y + 0.3)]


def cityblock(x, y):
    return (x[:, :, None] - y[:, None]).abs().sum(3)


def cauchy(x, y, blur, **_):
    return 1 / (1 + ((x[:, :, None] - y[:, None]) / blur).square().sum(3))


SETTINGS = [
    {},
    {"p": 1},
    {"debias": False},
    {"reach": 0.5},
    {"reach": 0.5, "debias": False, "p": 1},
    {"cost": cityblock, "p": 1},
    {"cost": cityblock, "reach": 1.0},
    {"loss": "gaussian"},
    {"loss": "laplacian"},
    {"loss": "energy"},
    {"loss": "gaussian", "kernel": cauchy},
]


def is_balanced(settings):
    return not {"reach", "loss"} & settings.keys()


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_values_and_potentials_are_geomloss(settings, batch):
    inputs = [own.detach() for own in clouds(batch, 1.0 if is_balanced(settings) else 1.5)]
    for potentials in (False, True):
        arguments = {"blur": 0.3, "scaling": 0.999, "diameter": 3, "potentials": potentials, **settings}
        found, expected = (kind(**arguments)(*inputs) for kind in (SamplesLoss, geomloss.SamplesLoss))
        if potentials and is_balanced(settings):
            found, expected = (f[..., None] + g[:, None] for f, g in (found, expected))
        torch.testing.assert_close(found, expected, rtol=2e-3, atol=3e-3 if potentials else 1e-4)


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_gradients_are_slopes(settings):
    loss = SamplesLoss(blur=0.3, tol=1e-10, **settings)
    scale = (
        (lambda weights: weights / weights.sum(-1, keepdim=True))
        if is_balanced(settings)
        else (lambda weights: weights)
    )
    assert torch.autograd.gradcheck(lambda a, x, b, y: loss(scale(a), x, scale(b), y), clouds((2,)), fast_mode=True)


def test_call_forms():
    a, x, b, y = (own.float() for own in clouds())
    loss, labels = SamplesLoss(blur=0.1), torch.zeros(9, dtype=torch.int32)
    value = loss(a, x, b, y)
    assert value.shape == () and value.dtype == torch.float32
    assert value == loss(a[:, None], x, b[:, None], y) == loss(labels, a, x, labels[:7], b, y)
    assert loss(x[None], y[None]).shape == (1,)
    torch.testing.assert_close(loss(x, y), loss(torch.full((9,), 1 / 9), x, torch.full((7,), 1 / 7), y))
    torch.testing.assert_close(
        SamplesLoss(blur=0.1, cost="SqDist(X, Y) / IntCst(2)", backend="online")(a, x, b, y), value
    )
    for arguments in ((x,), (x, y[None]), (b, x, a, y), (x, y[:, :1]), (0 * a, x, b, y)):
        with pytest.raises(ValueError):
            loss(*arguments)
    with pytest.raises(NotImplementedError, match="hausdorff"):
        SamplesLoss("hausdorff")(x, y)
    with pytest.raises(NotImplementedError, match="potentials"):
        SamplesLoss(potentials=True)(x, y)[0].sum().backward()


def test_an_mmd_has_a_gradient_in_its_width():
    x, y = torch.rand(2, 9, 2, dtype=torch.float64, generator=torch.manual_seed(0))
    blur = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda own: SamplesLoss("gaussian", blur=own)(x, y), blur)


def test_unequal_masses_with_no_reach_are_scaled():
    (x, y), a = torch.rand(2, 8, 2, generator=torch.manual_seed(0)), torch.full((8,), 1 / 8)
    with pytest.warns(UserWarning, match="reach"):
        torch.testing.assert_close(SamplesLoss()(a, x, 1.01 * a, y), SamplesLoss()(x, y))
