"""Tests the documented names and parameters of `ferrot.torch`."""

import math

import ferrot.torch
import pytest
import torch
from ferrot.torch import entropic_ot, sinkhorn_divergence

both_losses = pytest.mark.parametrize("loss", [entropic_ot, sinkhorn_divergence])


def tensors(*arrays, dtype=torch.float64):
    return [torch.tensor(array, dtype=dtype, requires_grad=True) for array in arrays]


@both_losses
def test_weighted_points(loss):
    inputs = x, y, a, b = tensors([[0.6, 0.8]], [[0.9, 0.4]], [2.0], [1.5])

    def transport(cost, a, b):
        """Returns the closed-form value between point masses `a` and `b`, at reg = 0.1 and KL strength 1."""
        return a + b + 0.1 * a * b - 2.1 * torch.exp((1.1 * torch.log(a * b) - cost) / 2.1)

    expected = transport(torch.linalg.norm(x - y), a, b)
    if loss is sinkhorn_divergence:
        expected = expected - transport(0, a, a) / 2 - transport(0, b, b) / 2 + 0.05 * (a - b) ** 2
    slopes = torch.autograd.grad(3 * expected.sum(), inputs)

    # A tolerance of 1e-9 needs f64, which float64 tensors select without a `precision` option.
    options = {"reg": 0.1, "unbalanced": 1.0, "unbalanced_type": "KL", "tol": 1e-9}
    for value in (
        loss(x, y, a, b, "euclidean", **options),
        loss(X_a=x, X_b=y, a=a, b=b, metric="euclidean", **options),
    ):
        torch.testing.assert_close(value, expected.sum(), rtol=0, atol=1e-6)
        torch.testing.assert_close(torch.autograd.grad(3 * value, inputs), slopes, rtol=0, atol=1e-6)


@both_losses
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"a": None, "b": None, "unbalanced": None},
        {"unbalanced": (0.5, math.inf), "unbalanced_type": "TV"},
        {"method": "plain", "max_iter": 100, "backend": "cpu", "precision": "f32"},
        {"backend": "reference", "precision": "f64", "verbose": False},
    ],
)
def test_defaults_and_options(loss, options):
    x, y = tensors([[0.6, 0.8]], [[0.9, 0.4]], dtype=torch.float32)
    value = loss(x, y.detach(), reg=0.1, **options)
    value.backward()
    torch.testing.assert_close(value, torch.tensor(0.25), rtol=0, atol=5e-3)
    torch.testing.assert_close(x.grad, torch.tensor([[-0.6, 0.8]]), rtol=0, atol=5e-3)
    with torch.no_grad():
        assert not loss(x, y, reg=0.1, **options).requires_grad


def test_clouds_agree_with_the_numpy_functions():
    x, y = tensors([[0.1, 0.2], [0.5, 0.3], [0.9, 0.8]], [[0.2, 0.1], [0.7, 0.9]])
    options = {"reg": 0.2, "unbalanced": 0.5, "precision": "f64", "tol": 1e-9}
    for loss, plain in ((entropic_ot, ferrot.solve_sample), (sinkhorn_divergence, ferrot.sinkhorn_divergence)):
        assert loss(x, y, **options).item() == pytest.approx(plain(x, y, **options).value, abs=1e-6)
        assert torch.autograd.gradcheck(lambda x, y, loss=loss: loss(x, y, **options), (x, y), eps=1e-4, atol=1e-4)
