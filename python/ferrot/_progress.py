"""Reports a solve's progress to the user's callback, or as a bar on standard error."""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

BAR_WIDTH = 24
SECONDS_BETWEEN_DRAWS = 0.1


@dataclass(frozen=True)
class Progress:
    """The state of a running solve, which is passed to the `callback` option.

    A loss or a batch reports each of its solves separately, and each of those counts its own iterations.

    Attributes:
        n_iter: The number of iterations so far.
        residual: The current error, which the solve reduces to `tol`. For transport, the relative error of the
            marginals.
        reg: The entropic strength of the current stage, which annealing lowers to the problem's `reg`.
    """

    n_iter: int
    residual: float
    reg: float


class ProgressReporter:
    """The callback that the Rust solver calls as it runs. It draws the progress bar and calls the user's callback.

    A call returns True to stop the solve. `reg_per_epsilon` converts the solver's epsilon to the user's `reg`: it is 2
    for Gromov-Wasserstein, and otherwise 1.
    """

    def __init__(
        self, callback: Callable[[Progress], object] | None, verbose: bool, tolerance: float, reg_per_epsilon: float
    ) -> None:
        self.callback, self.verbose = callback, verbose
        self.tolerance, self.reg_per_epsilon = tolerance, reg_per_epsilon
        self.last: Progress | None = None
        self.drawn_at = -math.inf

    def __call__(self, iterations: int, residual: float, epsilon: float) -> bool:
        progress = Progress(iterations, residual, self.reg_per_epsilon * epsilon)
        if self.verbose:
            self.last = progress
            if time.monotonic() - self.drawn_at >= SECONDS_BETWEEN_DRAWS:
                self._draw(progress, "")
        return self.callback is not None and bool(self.callback(progress))

    def end_line(self) -> None:
        """Draws the final state of the progress bar and ends its line, if a bar is in progress."""
        if self.last is not None:
            self._draw(self.last, "\n")
            self.last = None

    def _draw(self, progress: Progress, end: str) -> None:
        """Redraws the progress bar, which fills on a log scale as the residual falls from 1 to the tolerance."""
        fraction = 0.0
        if progress.residual <= self.tolerance:
            fraction = 1.0
        elif progress.residual < 1 and self.tolerance > 0:
            fraction = math.log(progress.residual) / math.log(self.tolerance)
        bar = ("#" * int(BAR_WIDTH * fraction)).ljust(BAR_WIDTH, "-")
        numbers = f"iteration {progress.n_iter:<5} residual {progress.residual:<8.1e} reg {progress.reg:<8.2g}"
        print(f"\r[{bar}] {numbers}", end=end, file=sys.stderr, flush=True)
        self.drawn_at = time.monotonic()
