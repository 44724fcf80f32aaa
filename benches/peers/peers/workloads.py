"""The benchmarks' workloads: transport problems with the squared Euclidean cost, generated or read from a folder."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# The (epsilon, rho) of each kind of generated workload. rho is the KL penalty's strength, or None if balanced.
KINDS: dict[str, tuple[float, float | None]] = {
    "shapes": (1e-3, 0.1),
    "sharp": (1e-4, 0.1),
    "balanced": (1e-3, None),
    "fine": (1e-6, None),
    "cells": (1e-2, 1.0),
}


@dataclass(frozen=True)
class Workload:
    """A transport problem, stored in `folder` as x.npy, y.npy, a.npy, b.npy and params.json.

    `x` and `y` are the points, and `a` and `b` their weights. params.json gives `eps` and the KL strength `rho`, which
    is None for a balanced problem.
    """

    folder: Path
    x: Array
    y: Array
    a: Array
    b: Array
    eps: float
    rho: float | None

    @staticmethod
    def load(folder: Path) -> "Workload":
        params = json.loads((folder / "params.json").read_text())
        x, y, a, b = (np.load(folder / f"{name}.npy").astype(float) for name in "xyab")
        return Workload(folder, x, y, a, b, params["eps"], params["rho"])

    def residual(self, f: Array, g: Array) -> float:
        """Returns the marginal residual of the potentials `f` and `g`, computed in float64 over every pair.

        It is `sum|marginal - target| / sum(target)`, on whichever side that is larger. The target is the weights, times
        `exp(-potential / rho)` under a KL penalty.
        """
        f, g = (np.asarray(potential, float).ravel() for potential in (f, g))
        rows, columns = np.zeros(len(f)), np.zeros(len(g))
        with np.errstate(all="ignore"):
            row_terms = (f - (self.x**2).sum(1)) / self.eps + np.log(self.a)
            column_terms = (g - (self.y**2).sum(1)) / self.eps + np.log(self.b)
            step = max(1, 2**19 // len(g))
            for start in range(0, len(f), step):
                block = slice(start, start + step)
                exponents = (2 / self.eps * self.x[block]) @ self.y.T + row_terms[block, None] + column_terms
                plan = np.exp(np.maximum(exponents, -700))
                rows[block] = plan.sum(1)
                columns += plan.sum(0)
            errors = []
            for marginal, weights, potential in ((rows, self.a, f), (columns, self.b, g)):
                target = weights if self.rho is None else weights * np.exp(-potential / self.rho)
                errors.append(np.abs(marginal - target).sum() / target.sum())
        return float(np.max(errors))


def lumpy_sphere(n: int, rng: np.random.Generator) -> Array:
    """Returns `n` random 3-D points on a sphere with a few bulges, of diameter about 1."""
    directions = rng.normal(size=(n, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    waves = rng.normal(scale=2.0, size=(3, 6))
    radii = 0.38 + 0.04 * np.sin(directions @ waves + rng.uniform(0, 6, 6)).sum(1)
    return np.asarray(directions * radii[:, None])


def ring(n: int, rng: np.random.Generator) -> Array:
    """Returns `n` random 3-D points on a bent torus of diameter 1."""
    around, across = rng.uniform(0, 2 * np.pi, (2, n))
    radii = 0.36 + 0.14 * np.cos(across)
    height = 0.14 * np.sin(across) + 0.12 * np.sin(2 * around)
    return np.stack([radii * np.cos(around), radii * np.sin(around), height], 1)


def populations(n: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Returns two samples of `n` cells from twelve Gaussian clusters in 30 dimensions.

    The clusters move and change in size between the samples. The points are scaled so that the mean cost is 1.
    """
    spread = np.arange(1, 31) ** -0.5
    before = rng.normal(scale=spread, size=(12, 30))
    after = rng.normal(before, spread / 4)
    x, y = (
        rng.normal(np.repeat(centres, rng.multinomial(n, rng.dirichlet([3.0] * 12)), 0), 0.4 * spread)
        for centres in (before, after)
    )
    mean_cost = x.var(0).sum() + y.var(0).sum() + ((x.mean(0) - y.mean(0)) ** 2).sum()
    return rng.permutation(x) / mean_cost**0.5, rng.permutation(y) / mean_cost**0.5


def generate(name: str, folder: Path) -> Workload:
    """Generates the workload `name`, which is KIND-N for N points per side, writes it to `folder` and returns it."""
    kind, _, size = name.partition("-")
    if kind not in KINDS or not size.isdigit():
        raise SystemExit(f"{name} is neither a folder nor KIND-N with KIND among {', '.join(KINDS)}")
    (eps, rho), n, rng = KINDS[kind], int(size), np.random.default_rng(1)
    if kind == "cells":
        x, y = populations(n, rng)
    else:
        x, y = lumpy_sphere(n, rng), ring(n, rng)
        outliers = rng.choice(n, n // 50, replace=False)
        y[outliers] = rng.normal(0.9, 0.05, (len(outliers), 3))
    folder.mkdir(parents=True, exist_ok=True)
    np.save(folder / "x.npy", x.astype(np.float32))
    np.save(folder / "y.npy", y.astype(np.float32))
    np.save(folder / "a.npy", np.full(n, 1 / n))
    np.save(folder / "b.npy", np.full(n, (1.0 if rho is None else 1.2) / n))
    (folder / "params.json").write_text(json.dumps({"eps": eps, "rho": rho}))
    return Workload.load(folder)
