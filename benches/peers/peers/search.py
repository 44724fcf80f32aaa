"""Finds how long one configuration takes to reach a residual.

Each runs in a process of its own, so that a crash or a hang is one failure and no library warms another.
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

MOST_ITERATIONS = 20_000


@dataclass(frozen=True)
class Point:
    iterations: int
    seconds: float
    residual: float


@dataclass
class Timing:
    """What one configuration did on one workload."""

    library: str
    configuration: str
    points: list[Point] = field(default_factory=list)
    failure: str = ""
    note: str = ""

    def seconds(self, tolerance: float) -> float:
        return min((point.seconds for point in self.points if point.residual <= tolerance), default=math.inf)


def next_budget(points: list[Point], tolerance: float) -> int | None:
    """The next number of iterations to try, or None once the least that suffices is known within 10%."""
    enough = min((p.iterations for p in points if p.residual <= tolerance), default=None)
    short = sorted((p for p in points if p.iterations < (enough or math.inf)), key=lambda p: p.iterations)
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
    """Sends each point as it is measured, then the reason for failing, if any."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    workload, points = Workload.load(folder), timing.points
    solver = configurations(workload.rho is None)[timing.library][timing.configuration]

    def attempt(budget: int) -> str:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            seconds, f, g = solver(workload, budget)
        points.append(Point(budget, seconds, workload.residual(f, g)))
        pipe.send(points[-1])
        if timing.seconds(tolerance) < math.inf:
            return ""
        if breakdowns := [str(w.message) for w in caught if "umerical errors" in str(w.message)]:
            return breakdowns[0].lower()
        if not math.isfinite(points[-1].residual):
            return "NaN or infinite potentials"
        if seconds > limit or budget >= MOST_ITERATIONS:
            return f"stopped at residual {points[-1].residual:.1e} after {seconds:.1f} s"
        return ""

    try:
        while (budget := next_budget(points, tolerance)) is not None:
            if points and timing.seconds(tolerance) == math.inf:
                # No run goes much past the limit.
                budget = min(
                    budget, MOST_ITERATIONS, math.ceil(1.2 * limit / points[-1].seconds * points[-1].iterations)
                )
            if failure := attempt(budget):
                return pipe.send(failure)
        best = min((p for p in points if p.residual <= tolerance), key=lambda p: p.seconds)
        for _ in range(2 if best.seconds < 10 else 0):
            attempt(best.iterations)
        pipe.send("")
    except Exception as error:  # noqa: BLE001 (whatever a peer raises is its result)
        pipe.send(f"{type(error).__name__}: {error}".splitlines()[0][:100])


def measure(library: str, configuration: str, folder: Path, tolerance: float, limit: float) -> Timing:
    """Gives up on a configuration once a run takes `limit` seconds without reaching the tolerance."""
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
            timing.points.append(message)
        else:
            timing.failure = "timed out"
    except EOFError:
        timing.failure = "crashed"
    # PyKeOps writes its cache on the way out, and cannot read half of one.
    process.join(30)
    process.kill()
    process.join()
    return timing
