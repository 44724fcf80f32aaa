"""Loads a folder of the user's own data, given with `--data`, as a workload."""

import json
from pathlib import Path

import ferrot
import numpy as np
from peers.workloads import Workload

POINT_SUFFIXES = (".npy", ".csv", ".tsv", ".parquet", ".h5ad", ".obj", ".ply")
WEIGHT_FILES = ("a.npy", "b.npy")


def point_files(folder: Path) -> list[Path]:
    """Returns the folder's x.npy and y.npy if both exist, or else its only two files of points, sorted by name."""
    named = [folder / "x.npy", folder / "y.npy"]
    if all(path.is_file() for path in named):
        return named
    found = sorted(path for path in folder.iterdir() if path.suffix in POINT_SUFFIXES and path.name not in WEIGHT_FILES)
    if len(found) != 2:
        raise ValueError(f"{folder} must have x.npy and y.npy, or two files of points; it has {len(found)}")
    return found


def load(folder: Path) -> Workload:
    """Reads the workload in `folder`. The weights are uniform unless it has a.npy or b.npy.

    Unless params.json gives them, `eps` is 1% of the mean cost, and the KL strength `rho` is the mean cost.
    """
    x, y = (np.asarray(ferrot.read(path).points, float) for path in point_files(folder))
    if x.shape[1] != y.shape[1]:
        raise SystemExit(
            f"the points in {folder} have {x.shape[1]} and {y.shape[1]} coordinates, but need the same number"
        )
    a, b = (
        np.load(folder / name).astype(float) if (folder / name).is_file() else np.full(len(points), 1 / len(points))
        for name, points in zip(WEIGHT_FILES, (x, y), strict=True)
    )
    mean_cost = float(x.var(0).sum() + y.var(0).sum() + ((x.mean(0) - y.mean(0)) ** 2).sum())
    params = {"eps": 0.01 * mean_cost, "rho": mean_cost}
    if (folder / "params.json").is_file():
        params |= json.loads((folder / "params.json").read_bytes())
    return Workload(folder, x, y, a, b, params["eps"], params["rho"])
