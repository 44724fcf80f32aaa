"""Tests the losses of `ferrot.torch`: gradients, batches and low precision."""

import ferrot.torch
import pytest
import torch
from ferrot.torch import entropic_ot, sinkhorn_divergence


@pytest.mark.parametrize("loss", [sinkhorn_divergence, entropic_ot])
@pytest.mark.parametrize(("metric", "unbalanced"), [("sqeuclidean", None), ("euclidean", 0.5), ("cosine", "berg:1")])
def test_gradcheck(clouds, loss, metric, unbalanced):
    def function(x, y, a, b):
        if unbalanced is None:
            a, b = a / a.sum(), b / b.sum()
        return 3 * loss(x, y, a, b, metric, reg=0.1, unbalanced=unbalanced, tol=1e-12)

    assert torch.autograd.gradcheck(function, [torch.tensor(array, requires_grad=True) for array in clouds])


def test_descent_in_float32(clouds):
    x, y = torch.tensor(clouds[0][:9], dtype=torch.float32, requires_grad=True), torch.tensor(clouds[1]).float()
    optimiser, values = torch.optim.SGD([x], lr=3), []
    for _ in range(20):
        optimiser.zero_grad()
        values.append(sinkhorn_divergence(x, y, reg=0.01))
        values[-1].backward()
        optimiser.step()
    assert values[-1].dtype == torch.float32 and values[-1] < 0.01 * values[0]


def tensors(*shapes):
    generator = torch.Generator().manual_seed(0)
    return [(0.1 + torch.rand(shape, generator=generator, dtype=torch.float64)).requires_grad_() for shape in shapes]


LOSSES = {
    "divergence": lambda *inputs, **options: ferrot.torch.sinkhorn_divergence(
        *inputs, reg=0.1, unbalanced=1, **options
    ),
    "transport": lambda *inputs, **options: ferrot.torch.entropic_ot(*inputs, reg=0.1, unbalanced=1, **options),
    "mmd": lambda *inputs, **options: ferrot.torch.mmd(*inputs, kernel="gaussian:0.5", **options),
}


@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
@pytest.mark.parametrize("shapes", [[(3, 5, 2), (3, 4, 2), (3, 5), (3, 4)], [(3, 5, 2), (4, 2), (5,), (4,)]])
def test_a_batch_is_its_members(loss, shapes):
    inputs = tensors(*shapes)
    members = [
        [own[k] if own.ndim > rank else own for own, rank in zip(inputs, (2, 2, 1, 1), strict=True)] for k in range(3)
    ]
    torch.testing.assert_close(loss(*inputs, tol=1e-10), torch.stack([loss(*own, tol=1e-10) for own in members]))
    assert torch.autograd.gradcheck(lambda *own: loss(*own, tol=1e-10), inputs)


@pytest.mark.parametrize("shape", [(5, 4), (1, 5, 4), (2, 5, 4)])
def test_gradients_in_costs(shape):
    inputs = tensors(shape, (5,), (*shape[:-2], 4))
    assert ferrot.torch.solve(*inputs, reg=0.1, unbalanced=1).shape == shape[:-2]
    assert torch.autograd.gradcheck(lambda *own: ferrot.torch.solve(*own, reg=0.1, unbalanced=1, tol=1e-10), inputs)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(dtype):
    x, y, logits = tensors((30, 2), (20, 2), (30,))
    expected = ferrot.torch.sinkhorn_divergence(x, y, logits.softmax(0), reg=0.01)
    found = ferrot.torch.sinkhorn_divergence(x.to(dtype), y.to(dtype), logits.to(dtype).softmax(0), reg=0.01)
    assert found.dtype == dtype and abs(found - expected) < 0.03 * expected
    pair = [torch.autograd.grad(value, x)[0] for value in (found, expected)]
    assert (pair[0] - pair[1]).norm() < 0.05 * pair[1].norm()


def test_a_lost_gradient_warns():
    (costs,) = tensors((3, 3))
    with pytest.warns(UserWarning, match="gradient"):
        ferrot.solve(costs)
