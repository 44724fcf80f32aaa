"""Checks a time course's settings on time points that are held out."""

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
    """Predicts each inner time point from its two neighbours, and measures how far that is from its real cells.

    It has a row for each held-out time. The columns are exact Wasserstein-2 distances to a sample of its cells, from as
    many that are

        interpolated      on the way between the neighbours' cells, as `couple` pairs them
        random            the same cells, paired at random
        earlier, later    a neighbour's own
        same_time         other cells of the held-out time, which is about the least that sampling allows

    Args:
        cells: The most in a sample. It is at most half of the held-out cells.
        times, basis, options: As in `couple`. Nothing is kept in `uns`.
    """
    points, column, rng = (
        embedding(adata, basis).to_numpy(float),
        column_of(adata.obs, time),
        np.random.default_rng(seed),
    )
    times = tuple(ordered_times(column) if times is None else times)
    members = {own: points[(column == own).to_numpy(bool, na_value=False)] for own in times}
    if cells < 1:
        raise ValueError(f"cells: must be 1 or more, not {cells}")
    if len(times) < 3 or any(len(members[own]) < 2 for own in times[1:-1]):
        counts = {own: len(members[own]) for own in times}
        raise ValueError(f"times: needs three or more, and two or more cells at each inner one; they have {counts}")
    # `couple` keeps its results in this stand-in's uns.
    scratch = SimpleNamespace(obs=adata.obs, obs_names=adata.obs_names, obsm={"points": points}, uns={})
    rows = {}
    for earlier, held_out, later in zip(times, times[1:], times[2:], strict=False):
        (result,) = couple(scratch, time, times=(earlier, later), basis="points", **options).results
        share = elapsed(earlier, held_out) / (elapsed(earlier, held_out) + elapsed(held_out, later))
        count, real = min(cells, len(members[held_out]) // 2), rng.permutation(members[held_out])
        predicted = interpolated(result, share, count, rng)
        starts, ends = (points[adata.obs_names.get_indexer(predicted.index.get_level_values(side))] for side in (0, 1))
        samples = {
            "interpolated": predicted.to_numpy(),
            "random": (1 - share) * starts + share * rng.permutation(ends),
            "earlier": rng.choice(members[earlier], count, replace=len(members[earlier]) < count),
            "later": rng.choice(members[later], count, replace=len(members[later]) < count),
            "same_time": real[count : 2 * count],
        }
        rows[held_out] = {name: _distance(sample, real[:count]) for name, sample in samples.items()}
    return pd.DataFrame.from_dict(rows, "index").rename_axis(time)


def _distance(x: Array, y: Array) -> float:
    return float(np.sqrt(solve_sample(x, y, reg=0).value))
