"""Searches for the fewest iterations, and so the least time, in which a solver's configuration reaches a residual.

Each configuration runs in its own process, so that a crash or a hang is one failure, and no library benefits from
another's warm-up.
"""

import math
import multiprocessing
import os
import warnings
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path

from .solvers import configurations
from .workloads import Workload

MAX_ITERATIONS = 20_000


@dataclass(frozen=True)
class Trial:
    """One timed run of a solver, and the error that it reached.

    `residual` is the marginal residual, unless the benchmark defines its own error. `iterations` is 0 if not recorded.
    """

    iterations: int
    seconds: float
    residual: float


@dataclass
class Timing:
    """The trials of one library's configuration on one workload.

    In the table, `note` follows the time, and `failure` replaces the time if no trial reached the tolerance.
    """

    library: str
    configuration: str
    trials: list[Trial] = field(default_factory=list)
    failure: str = ""
    note: str = ""

    def seconds(self, tolerance: float) -> float:
        """Returns the time of the fastest trial that reached `tolerance`, or infinity if none did."""
        return min((trial.seconds for trial in self.trials if trial.residual <= tolerance), default=math.inf)


def next_budget(trials: list[Trial], tolerance: float) -> int | None:
    """Returns the next iteration count to try, or None once the smallest that reaches `tolerance` is known within 10%.

    Until a trial succeeds, it extrapolates the last convergence rate, or doubles the count if the residual is not
    falling. After that it bisects.
    """
    enough = min((trial.iterations for trial in trials if trial.residual <= tolerance), default=None)
    short = sorted(
        (trial for trial in trials if trial.iterations < (enough or math.inf)), key=lambda trial: trial.iterations
    )
    if enough is not None:
        low = short[-1].iterations if short else 0
        return None if enough <= max(1.1 * low, low + 1) else (low + enough) // 2
    if len(short) < 2 or short[-1].residual >= short[-2].residual:
        return 2 * short[-1].iterations if short else 8
    before, last = short[-2:]
    rate = math.log(before.residual / last.residual) / (last.iterations - before.iterations)
    predicted = last.iterations + math.log(last.residual / tolerance) / rate
    return math.ceil(min(max(1.02 * predicted, 1.09 * last.iterations), 4 * last.iterations))


def explore(timing: Timing, folder: Path, tolerance: float, limit: float, pipe: Connection) -> None:
    """Runs the search in the child process.

    It sends each `Trial` through `pipe` as it is measured, and finally a string: why it failed, or empty on success.
    """
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    workload, trials = Workload.load(folder), timing.trials
    solver = configurations(workload.rho is None)[timing.library][timing.configuration]

    def attempt(budget: int) -> str:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            seconds, f, g = solver(workload, budget)
        trials.append(Trial(budget, seconds, workload.residual(f, g)))
        pipe.send(trials[-1])
        if timing.seconds(tolerance) < math.inf:
            return ""
        if breakdowns := [str(w.message) for w in caught if "umerical errors" in str(w.message)]:
            return breakdowns[0].lower()
        if not math.isfinite(trials[-1].residual):
            return "NaN or infinite potentials"
        if seconds > limit or budget >= MAX_ITERATIONS:
            return f"stopped at residual {trials[-1].residual:.1e} after {seconds:.1f} s"
        return ""

    try:
        while (budget := next_budget(trials, tolerance)) is not None:
            if trials and timing.seconds(tolerance) == math.inf:
                # Cap the iterations so that the run is predicted to take at most 1.2 times `limit`.
                budget = min(
                    budget, MAX_ITERATIONS, math.ceil(1.2 * limit / trials[-1].seconds * trials[-1].iterations)
                )
            if failure := attempt(budget):
                return pipe.send(failure)
        best = min((trial for trial in trials if trial.residual <= tolerance), key=lambda trial: trial.seconds)
        for _ in range(2 if best.seconds < 10 else 0):
            attempt(best.iterations)
        pipe.send("")
    except Exception as error:  # noqa: BLE001 (whatever a peer raises is its result)
        pipe.send(f"{type(error).__name__}: {error}".splitlines()[0][:100])


def measure(library: str, configuration: str, folder: Path, tolerance: float, limit: float) -> Timing:
    """Returns the timing of one configuration on the workload in `folder`, measured in a child process.

    The search is abandoned once a run takes over `limit` seconds without reaching `tolerance`.
    """
    timing, context = Timing(library, configuration), multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=explore, args=(timing, folder, tolerance, limit, sender))
    process.start()
    sender.close()
    try:
        while receiver.poll(4 * limit + 120):
            message = receiver.recv()
            if isinstance(message, str):
                timing.failure = message
                break
            timing.trials.append(message)
        else:
            timing.failure = "timed out"
    except EOFError:
        timing.failure = "crashed"
    # Give the child time to exit before killing it: PyKeOps writes its cache at exit, and cannot read a partial one.
    process.join(30)
    process.kill()
    process.join()
    return timing
