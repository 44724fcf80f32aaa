"""Times whole solves by ferrot, from arrays on the host to a certified result."""

import sys
import time
from dataclasses import asdict
from typing import Any

from . import problems
from .channel import TOLERANCE, emit, seconds_left

# A warm time is the median of this many runs, or of as many as there is time for.
WARM_RUNS = 3
# No further warm run follows one that took this many seconds.
LONG_RUN = 1.0
# A run is started only with this many times the last one's time left.
TIME_MARGIN = 1.3
# A solve is cancelled at this share of its case's time, so that one which is too slow still reports its work.
SOLVE_SHARE = 0.8
# A sampled residual may exceed the tolerance by this many standard errors.
STANDARD_ERRORS = 3.0


def measure(name: str, backend: str) -> None:
    """The cold run is the process's first, which opens the GPU and compiles. It is checked before any other runs."""
    problem = problems.named(name)

    stop_at = time.monotonic() + SOLVE_SHARE * seconds_left()

    def timed(**options: Any) -> tuple[float, Any]:
        start = time.perf_counter()
        result = problem.solve({"backend": backend, **options})
        return time.perf_counter() - start, result

    def describe(seconds: float, result: Any) -> dict[str, Any]:
        ending = {key: getattr(result, key) for key in ("status", "n_iter", "value", "residual", "precision")}
        work = {**result.work, "seconds": dict(result.work.seconds)}
        return {"seconds": seconds, **ending, "work": work, "explanation": result.explain().splitlines()}

    # The warm runs have no callback, which would add to the time of each iteration.
    seconds, result = timed(callback=lambda _: time.monotonic() > stop_at)
    emit(run="cold", **describe(seconds, result))
    found = problem.check(result)
    emit(**asdict(found))
    is_right = result.status == "converged" and found.residual <= TOLERANCE + STANDARD_ERRORS * found.standard_error

    warm: list[dict[str, Any]] = []
    while len(warm) < WARM_RUNS and time.monotonic() + TIME_MARGIN * seconds < stop_at:
        # The last result holds its problem on the device.
        del result
        seconds, result = timed()
        warm.append(describe(seconds, result))
        if seconds > LONG_RUN:
            break
    if warm:
        emit(run="warm", runs=len(warm), **sorted(warm, key=lambda run: run["seconds"])[len(warm) // 2])
    if not is_right or any(run["status"] != "converged" for run in warm):
        sys.exit(f"the solve did not reach a residual of {TOLERANCE}")
