"""What `solve` and its kin return."""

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
    """POT's `OTResult`. Each of the `FIELDS` is computed when it is first read, and is None if the solver has none."""

    def __init__(self, **makers: Callable[[], Any]) -> None:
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
        return None if self.potentials is None else self.potentials[0]

    @property
    def potential_b(self) -> Any:
        return None if self.potentials is None else self.potentials[1]

    @property
    def marginal_a(self) -> Any:
        return None if self.marginals is None else self.marginals[0]

    @property
    def marginal_b(self) -> Any:
        return None if self.marginals is None else self.marginals[1]
