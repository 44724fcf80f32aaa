"""The lazily computed result that `solve`, `solve_sample`, `solve_gromov` and their batch forms return."""

from collections.abc import Callable
from typing import Any

FIELDS = (
    "value",
    "value_linear",
    "value_quad",
    "plan",
    "sparse_plan",
    "lazy_plan",
    "potentials",
    "status",
    "log",
    "marginals",
)


class Result:
    """The result of a solve, with the attributes of POT's `OTResult`.

    Each attribute is computed when it is first read, and is None if the solver does not provide it.

    Attributes:
        value: The whole objective.
        value_linear: The transport cost <M, plan>. In Gromov-Wasserstein it is the linear term, times 1 - alpha, except
            that an unbalanced problem has the quadratic term here, as in POT.
        value_quad: In Gromov-Wasserstein, alpha times the distortion.
        plan, sparse_plan, lazy_plan: The plan as a dense matrix, a sparse matrix and a `ferrot.LazyPlan`.
        potentials: The pair of dual potentials. For an entropic problem they are the logarithms of the Sinkhorn
            scalings.
        marginals: The plan's row sums and column sums.
        status: How the solve ended, such as "Converged".
        log: A dictionary of further results, with POT's keys.
    """

    def __init__(self, **makers: Callable[[], Any]) -> None:
        """Stores, by attribute name, the functions that compute the result's attributes when they are first read."""
        self._makers = makers

    def __getattr__(self, name: str) -> Any:
        if name not in FIELDS:
            raise AttributeError(f"a result has no attribute {name!r}")
        make = self._makers.get(name)
        vars(self)[name] = None if make is None else make()
        return vars(self)[name]

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in FIELDS if name != "sparse_plan"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _makers={})

    def __repr__(self) -> str:
        return f"Result(value={self.value}, status={self.status!r})"

    @property
    def potential_a(self) -> Any:
        """The dual potential of the first measure, or None if the solver gives no potentials."""
        return None if self.potentials is None else self.potentials[0]

    @property
    def potential_b(self) -> Any:
        """The dual potential of the second measure, or None if the solver gives no potentials."""
        return None if self.potentials is None else self.potentials[1]

    @property
    def marginal_a(self) -> Any:
        """The plan's row sums, or None if the solver gives no marginals."""
        return None if self.marginals is None else self.marginals[0]

    @property
    def marginal_b(self) -> Any:
        """The plan's column sums, or None if the solver gives no marginals."""
        return None if self.marginals is None else self.marginals[1]
