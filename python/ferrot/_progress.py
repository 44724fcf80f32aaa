"""Shows a solve's progress to a callback, or as a bar."""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

BAR_WIDTH = 24
SECONDS_BETWEEN_DRAWS = 0.1


@dataclass(frozen=True)
class Progress:
    """What a callback sees. A loss or a batch shows each of its solves, and each counts its own iterations.

    Attributes:
        reg: The entropic strength of this stage, which annealing lowers to the problem's.
    """

    n_iter: int
    residual: float
    reg: float


class Watcher:
    """Takes the extension's reports, and answers whether to stop."""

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
        if self.last is not None:
            self._draw(self.last, "\n")
            self.last = None

    def _draw(self, progress: Progress, end: str) -> None:
        """The bar is the share of the decades from a residual of 1 to the tolerance."""
        share = 0.0
        if progress.residual <= self.tolerance:
            share = 1.0
        elif progress.residual < 1 and self.tolerance > 0:
            share = math.log(progress.residual) / math.log(self.tolerance)
        bar = ("#" * int(BAR_WIDTH * share)).ljust(BAR_WIDTH, "-")
        numbers = f"iteration {progress.n_iter:<5} residual {progress.residual:<8.1e} reg {progress.reg:<8.2g}"
        print(f"\r[{bar}] {numbers}", end=end, file=sys.stderr, flush=True)
        self.drawn_at = time.monotonic()
