"""Validates the settings of `couple` by predicting time points that are held out."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from .._inputs import Array
from .._transport import solve_sample
from ._cells import column_of, elapsed, embedding, ordered_times
from ._course import couple, interpolated


def validate(
    adata: Any,
    time: str,
    *,
    times: Sequence[Any] | None = None,
    basis: str = "X_pca",
    cells: int = 2_000,
    seed: int | None = 0,
    **options: Any,
) -> pd.DataFrame:
    """Holds out each inner time point, predicts it from its two neighbours, and returns a table of the errors.

    The table has a row for each held-out time. Each column is the exact Wasserstein-2 distance from a sample of its
    real cells to another sample of the same size:

        interpolated      points between the neighbours' cells, as `couple` pairs them
        random            points between the same cells, paired at random
        earlier, later    the cells of that neighbour
        same_time         other cells of the held-out time, which gives about the smallest error that sampling allows

    Args:
        time: The column of `obs` with each cell's time.
        cells: The largest sample size. A sample has at most half as many cells as the held-out time point.
        seed: Seeds the sampling.
        times, basis, options: The time points in order (by default all), the embedding (a key of `obsm`, or "X"), and
            further arguments of `couple`. Nothing is stored in `uns`.

    Example:
        The cells move at a constant speed, so interpolation predicts day 1 exactly.

        >>> import numpy as np
        >>> from anndata import AnnData
        >>> from ferrot.anndata import validate
        >>> days = [0, 0, 1, 1, 2, 2]
        >>> adata = AnnData(np.array(days, float)[:, None], {"day": days})
        >>> errors = validate(adata, "day", basis="X")
        >>> errors.loc[1, ["interpolated", "earlier", "later"]].round(2).tolist()
        [0.0, 1.0, 1.0]
    """
    points, column, rng = (
        embedding(adata, basis).to_numpy(float),
        column_of(adata.obs, time),
        np.random.default_rng(seed),
    )
    times = tuple(ordered_times(column) if times is None else times)
    members = {point: points[(column == point).to_numpy(bool, na_value=False)] for point in times}
    if cells < 1:
        raise ValueError(f"cells: must be 1 or more, not {cells}")
    if len(times) < 3 or any(len(members[point]) < 2 for point in times[1:-1]):
        counts = {point: len(members[point]) for point in times}
        raise ValueError(
            "times: needs three or more time points, with two or more cells at each inner one; "
            f"the cell counts are {counts}"
        )
    # `couple` writes its results to `uns`, so it gets this stand-in and leaves `adata` unchanged.
    scratch = SimpleNamespace(obs=adata.obs, obs_names=adata.obs_names, obsm={"points": points}, uns={})
    rows = {}
    for earlier, held_out, later in zip(times, times[1:], times[2:], strict=False):
        (result,) = couple(scratch, time, times=(earlier, later), basis="points", **options).results
        fraction = elapsed(earlier, held_out) / (elapsed(earlier, held_out) + elapsed(held_out, later))
        count, real = min(cells, len(members[held_out]) // 2), rng.permutation(members[held_out])
        predicted = interpolated(result, fraction, count, rng)
        starts, ends = (points[adata.obs_names.get_indexer(predicted.index.get_level_values(side))] for side in (0, 1))
        samples = {
            "interpolated": predicted.to_numpy(),
            "random": (1 - fraction) * starts + fraction * rng.permutation(ends),
            "earlier": rng.choice(members[earlier], count, replace=len(members[earlier]) < count),
            "later": rng.choice(members[later], count, replace=len(members[later]) < count),
            "same_time": real[count : 2 * count],
        }
        rows[held_out] = {name: _distance(sample, real[:count]) for name, sample in samples.items()}
    return pd.DataFrame.from_dict(rows, "index").rename_axis(time)


def _distance(x: Array, y: Array) -> float:
    """Returns the exact Wasserstein-2 distance between two uniformly weighted point clouds."""
    return float(np.sqrt(solve_sample(x, y, reg=0).value))
