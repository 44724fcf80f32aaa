"""Times whole solves by ferrot, from arrays on the host to a certified result."""

import sys
import time
from dataclasses import asdict
from typing import Any

from . import problems
from .channel import TOLERANCE, emit, seconds_left

# The most warm runs (repeats after the first solve) to time. Their median is reported. Fewer run if time is short.
WARM_RUNS = 3
# A warm run that takes more than this many seconds is not repeated.
LONG_RUN_SECONDS = 1.0
# A warm run starts only if the time left is at least this multiple of the previous run's time.
TIME_MARGIN = 1.3
# The first solve is cancelled after this fraction of the case's time, so that a slow one still reports its work counts.
# Warm runs are planned to end by then too.
SOLVE_FRACTION = 0.8
# A residual estimated from sampled rows passes if it exceeds the tolerance by at most this many standard errors.
STANDARD_ERRORS = 3.0


def measure(name: str, backend: str) -> None:
    """Times the problem `name` on `backend`, cold and then warm, and exits with an error if it misses the tolerance.

    The cold run is the process's first, so it includes opening the GPU and compiling shaders. Its answer is checked
    before the warm runs start.
    """
    problem = problems.named(name)

    stop_at = time.monotonic() + SOLVE_FRACTION * seconds_left()

    def timed(**options: Any) -> tuple[float, Any]:
        start = time.perf_counter()
        result = problem.solve({"backend": backend, **options})
        return time.perf_counter() - start, result

    def describe(seconds: float, result: Any) -> dict[str, Any]:
        ending = {key: getattr(result, key) for key in ("status", "n_iter", "value", "residual", "precision")}
        work = {**result.work, "seconds": dict(result.work.seconds)}
        return {"seconds": seconds, **ending, "work": work, "explanation": result.explain().splitlines()}

    # Only the cold run has a callback to cancel it, because a callback adds to the time of each iteration.
    seconds, result = timed(callback=lambda _: time.monotonic() > stop_at)
    emit(run="cold", **describe(seconds, result))
    found = problem.check(result)
    emit(**asdict(found))
    is_right = result.status == "converged" and found.residual <= TOLERANCE + STANDARD_ERRORS * found.standard_error

    warm: list[dict[str, Any]] = []
    while len(warm) < WARM_RUNS and time.monotonic() + TIME_MARGIN * seconds < stop_at:
        # Free the previous result first, because it keeps its problem in the device's memory.
        del result
        seconds, result = timed()
        warm.append(describe(seconds, result))
        if seconds > LONG_RUN_SECONDS:
            break
    if warm:
        emit(run="warm", runs=len(warm), **sorted(warm, key=lambda run: run["seconds"])[len(warm) // 2])
    if not is_right or any(run["status"] != "converged" for run in warm):
        sys.exit(f"the solve did not converge to a residual of {TOLERANCE}")
