"""The `host` section: compares the host's CPU time during a GPU solve with the CPU time of a solve on the CPU."""

import json
from dataclasses import dataclass
from pathlib import Path

from .problems import TINY_POINTS, Problem
from .programs import lavapipe, run
from .sampling import host_seconds

# Start-up time varies by about this many seconds between runs, so a smaller net time is only noise.
RESOLUTION_SECONDS = 0.01


@dataclass(frozen=True)
class Solve:
    """The timings of one `ferrot solve` that was profiled with perf."""

    # The CPU seconds outside the driver's threads for the full workload.
    host: float
    # The CPU seconds outside the driver's threads for the same problem with `TINY_POINTS` points: the start-up cost.
    start_up: float
    # The iteration count that `--json` reports.
    iterations: int
    # The elapsed time that `--json` reports.
    seconds: float

    @property
    def net(self) -> float:
        """The host's CPU seconds, less the start-up cost."""
        return self.host - self.start_up


def measure(problem: Problem, ferrot: Path, backend: str) -> Solve:
    full, tiny = (each.command(ferrot, backend) for each in (problem, problem.tiny()))
    if backend == "gpu":
        # Run both once to fill Mesa's shader cache, so that compilation is not timed. They use different shaders.
        run(tiny, lavapipe())
        run(full, lavapipe())
    start_up, _ = host_seconds(tiny)
    host, output = host_seconds(full)
    summary = json.loads(output)
    return Solve(host, start_up, summary["iterations"], summary["seconds"])


def report(problem: Problem, ferrot: Path, baseline: Path) -> None:
    gpu = measure(problem, ferrot, "gpu")
    cpu = measure(problem, baseline, "cpu")
    baseline_gpu = gpu if baseline == ferrot else measure(problem, baseline, "gpu")

    print(f"## host: {problem.name}\n")
    print(f"| solve | host CPU seconds | with {TINY_POINTS} points | difference | iterations | elapsed seconds |")
    print("|---|--:|--:|--:|--:|--:|")
    for label, solve, note in (
        ("--backend gpu", gpu, " (lavapipe's)"),
        ("baseline, --backend cpu", cpu, ""),
        ("baseline, --backend gpu", baseline_gpu, " (lavapipe's)"),
    ):
        times = f"{solve.host:.3f} | {solve.start_up:.3f} | {solve.net:.3f}"
        print(f"| {label} | {times} | {solve.iterations} | {solve.seconds:.2f}{note} |")
    if min(gpu.net, cpu.net) < RESOLUTION_SECONDS:
        print(f"\nNo ratio: a difference is under {RESOLUTION_SECONDS} s. Use a larger workload.")
    else:
        ratio = gpu.net / cpu.net
        print(f"\nHost time of --backend gpu over the baseline's --backend cpu: {ratio:.3f} (1/{1 / ratio:.1f}).")
    print("Lavapipe runs shaders on the CPU: its elapsed seconds are not a GPU's.\n", flush=True)
