"""The cost functions and MMD kernels between two clouds, as differentiable PyTorch formulas.

Where a cost is not differentiable, such as the Euclidean distance between equal points, its derivative is taken as 0.
"""

import math

import torch
from torch import Tensor

from .blocks import by_rows

# The metrics whose cost matrix comes from one matrix product. The others need all N x M x D coordinate differences.
BILINEAR = ("sqeuclidean", "cosine")


def as_squared_distance(x: Tensor, y: Tensor, metric: str) -> tuple[Tensor, Tensor]:
    """Returns transformed clouds whose squared Euclidean distances are the costs under "sqeuclidean" or "cosine".

    For "cosine" the points are scaled to a norm of 1 / sqrt(2). Both clouds are then centred on the median of `y`, to
    limit cancellation when the square is expanded.
    """
    if metric == "cosine":
        x, y = (points / (2 * points.square().sum(1, keepdim=True)).sqrt() for points in (x, y))
    centre = y.detach().median(0).values
    return x - centre, y - centre


def costs_between(x: Tensor, y: Tensor, metric: str) -> Tensor:
    """Returns the N x M matrix of costs under `metric` between the rows of `x` and the rows of `y`."""
    if metric in BILINEAR:
        x, y = as_squared_distance(x, y, metric)
        return x.square().sum(1)[:, None] + y.square().sum(1) - 2 * x @ y.T
    name, _, parameter = metric.partition(":")
    if name == "cityblock":
        return (x[:, None] - y).abs().sum(2)
    squares = (x[:, None] - y).square().sum(2)
    is_apart = squares > 0
    distances = squares.where(is_apart, 1.0).sqrt()
    if name != "wfr":
        return (
            squares
            if parameter and float(parameter) == 2
            else (distances ** float(parameter or 1)).where(is_apart, 0.0)
        )
    angles, is_reached = distances / (2 * float(parameter)), squares < (math.pi * float(parameter)) ** 2
    costs = angles.where(is_reached & is_apart, 0.0).tan().square().log1p()
    return costs.where(is_apart, squares / (2 * float(parameter)) ** 2).where(is_reached, math.inf)


def row_width(y: Tensor, metric: str) -> int:
    """Returns how many intermediate values the costs from one point to the cloud `y` need, for sizing row blocks."""
    return len(y) if metric in BILINEAR else int(y.numel())


def mmd(x: Tensor, y: Tensor, a: Tensor, b: Tensor, kernel: str) -> Tensor:
    """Returns the squared MMD between the clouds `x` and `y` with the weights `a` and `b`, in linear memory."""
    name, _, width = kernel.partition(":")
    metric = "sqeuclidean" if name == "gaussian" else "euclidean"

    def row_sums(rows: Tensor, points: Tensor, masses: Tensor) -> Tensor:
        costs = costs_between(rows, points, metric)
        if name == "energy":
            return -costs @ masses
        return (-costs / (2 * float(width) ** 2 if name == "gaussian" else float(width))).exp() @ masses

    points, masses = torch.cat([x, y]), torch.cat([a, -b])
    return masses @ by_rows(row_sums, [points], [points, masses], row_width(points, metric))
