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
