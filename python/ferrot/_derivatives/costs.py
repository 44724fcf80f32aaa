"""The costs between two clouds, as differentiable formulas. A corner of a cost has no slope."""

import math

import torch
from torch import Tensor

from .blocks import by_rows

# The metrics whose costs take one matrix product, where the others take every difference of coordinates.
BILINEAR = ("sqeuclidean", "cosine")


def as_squared_distance(x: Tensor, y: Tensor, metric: str) -> tuple[Tensor, Tensor]:
    """Points near the origin whose squared distances are the costs under one of the `BILINEAR` metrics."""
    if metric == "cosine":
        x, y = (own / (2 * own.square().sum(1, keepdim=True)).sqrt() for own in (x, y))
    centre = y.detach().median(0).values
    return x - centre, y - centre


def costs_between(x: Tensor, y: Tensor, metric: str) -> Tensor:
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
    """The numbers that one row of `costs_between` takes on the way."""
    return len(y) if metric in BILINEAR else int(y.numel())


def mmd(x: Tensor, y: Tensor, a: Tensor, b: Tensor, kernel: str) -> Tensor:
    name, _, width = kernel.partition(":")
    metric = "sqeuclidean" if name == "gaussian" else "euclidean"

    def row_sums(rows: Tensor, points: Tensor, masses: Tensor) -> Tensor:
        costs = costs_between(rows, points, metric)
        if name == "energy":
            return -costs @ masses
        return (-costs / (2 * float(width) ** 2 if name == "gaussian" else float(width))).exp() @ masses

    points, masses = torch.cat([x, y]), torch.cat([a, -b])
    return masses @ by_rows(row_sums, [points], [points, masses], row_width(points, metric))
