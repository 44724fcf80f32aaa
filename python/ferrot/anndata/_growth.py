"""Growth rates from gene scores, by the birth and death model of Waddington-OT (Schiebinger et al., 2019)."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._inputs import Array, numbers
from ._cells import column_of


class Logistic(NamedTuple):
    """A rate per unit of time that rises with a score from `low` to `high`.

    Its tangent at `centre` does so over `width`.
    """

    low: float
    high: float
    centre: float
    width: float

    def at(self, scores: Array) -> Array:
        rates: Array = self.low + (self.high - self.low) * (1 + np.tanh(2 * (scores - self.centre) / self.width)) / 2
        return rates


BIRTH = Logistic(0.3, 1.7, 0.25, 0.5)
DEATH = Logistic(0.3, 1.7, 0.1, 0.2)


def growth_rates(
    adata: Any,
    proliferation: str | None = None,
    apoptosis: str | None = None,
    *,
    birth: Logistic = BIRTH,
    death: Logistic = DEATH,
) -> pd.Series:
    """Each cell's expected descendants after one unit of time, exp(birth rate - death rate), for `couple`'s `growth`.

    Args:
        proliferation, apoptosis: Columns of `obs` with each cell's score for those genes, as from
            `scanpy.tl.score_genes`. A rate that has no score is 0.
        birth, death: The rates as functions of those scores. The defaults are per day, and are Waddington-OT's and
            moscot's.
    """
    if proliferation is None and apoptosis is None:
        raise ValueError("proliferation and apoptosis: name at least one column of obs with those scores")
    logs = np.zeros(adata.n_obs)
    for name, rate, sign in ((proliferation, Logistic(*birth), 1), (apoptosis, Logistic(*death), -1)):
        if name is not None:
            scores = numbers(name, column_of(adata.obs, name))
            if not np.isfinite(scores).all():
                raise ValueError(f"{name}: cell {adata.obs_names[~np.isfinite(scores)][0]!r} has no finite score")
            if not (np.isfinite(rate).all() and rate.width > 0):
                raise ValueError(f"birth and death: need finite numbers and a width above 0, not {rate}")
            logs += sign * rate.at(scores)
    return pd.Series(np.exp(logs), adata.obs_names, name="growth")
