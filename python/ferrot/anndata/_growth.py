"""Growth rates from gene scores, by the birth and death model of Waddington-OT (Schiebinger et al., 2019)."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._inputs import Array, numbers
from ._cells import column_of


class Logistic(NamedTuple):
    """A birth or death rate, per unit of time, as a logistic function of a gene score.

        rate = low + (high - low) / (1 + exp(-4 (score - centre) / width))

    The rate rises from `low` to `high`, and is halfway at `centre`. Its tangent there covers the whole rise over a
    range of scores of length `width`.

    Example:
        >>> import numpy as np
        >>> from ferrot.anndata import Logistic
        >>> Logistic(low=0.0, high=2.0, centre=0.5, width=0.1).at(np.array([-9.0, 0.5, 9.0])).round(2).tolist()
        [0.0, 1.0, 2.0]
    """

    low: float
    high: float
    centre: float
    width: float

    def at(self, scores: Array) -> Array:
        """Returns the rate for each of the gene `scores`."""
        rates: Array = self.low + (self.high - self.low) * (1 + np.tanh(2 * (scores - self.centre) / self.width)) / 2
        return rates


# Waddington-OT's birth rate per day, as a function of the proliferation score.
BIRTH = Logistic(0.3, 1.7, 0.25, 0.5)
# Waddington-OT's death rate per day, as a function of the apoptosis score.
DEATH = Logistic(0.3, 1.7, 0.1, 0.2)


def growth_rates(
    adata: Any,
    proliferation: str | None = None,
    apoptosis: str | None = None,
    *,
    birth: Logistic = BIRTH,
    death: Logistic = DEATH,
) -> pd.Series:
    """Returns each cell's expected number of descendants after one unit of time, exp(birth rate - death rate).

    The result is a series indexed by the cells' names, to pass as `growth` to `couple`.

    Args:
        proliferation, apoptosis: The columns of `obs` with each cell's scores for those gene sets, such as
            `scanpy.tl.score_genes` computes. Without a column, the corresponding rate is 0.
        birth, death: The rates as functions of those scores. The defaults are per day, and are those of Waddington-OT
            and moscot.

    Example:
        A proliferation score of 0.25 gives a birth rate of 1, and so e descendants.

        >>> import numpy as np
        >>> from anndata import AnnData
        >>> from ferrot.anndata import growth_rates
        >>> adata = AnnData(np.zeros((3, 1)), {"cycle": [-5.0, 0.25, 5.0]})
        >>> growth_rates(adata, proliferation="cycle").round(2).tolist()
        [1.35, 2.72, 5.47]
    """
    if proliferation is None and apoptosis is None:
        raise ValueError("proliferation and apoptosis: name at least one column of obs with those scores")
    logs = np.zeros(adata.n_obs)
    for name, rate, sign in ((proliferation, Logistic(*birth), 1), (apoptosis, Logistic(*death), -1)):
        if name is not None:
            scores = numbers(name, column_of(adata.obs, name))
            if not np.isfinite(scores).all():
                raise ValueError(
                    f"{name}: cell {adata.obs_names[~np.isfinite(scores)][0]!r} has no finite score; "
                    "fill it in, or remove the cell"
                )
            if not (np.isfinite(rate).all() and rate.width > 0):
                raise ValueError(f"birth and death: need finite numbers and a width above 0, not {rate}")
            logs += sign * rate.at(scores)
    return pd.Series(np.exp(logs), adata.obs_names, name="growth")
