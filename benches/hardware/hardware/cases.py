"""Lists the cases of the hardware benchmark, the most informative first, since a run may end before the last."""

import sys
from dataclasses import dataclass, replace
from pathlib import Path

# The point dimensions in which the kernels are timed.
DIMENSIONS = (3, 30, 64, 784)
# The small workload that `--quick` runs in place of each full-size one.
QUICK_SIZES = {
    "shapes-10000": "shapes-300",
    "cells-20000": "cells-300",
    "sharp-100000": "sharp-800",
    "loss-32x256x3": "loss-4x32x3",
    "image-256": "image-24",
    "exact-10000": "exact-300",
    "gromov-2000": "gromov-60",
    "cells-160000": "cells-400",
    "sharp-1000000": "sharp-900",
    "cells-1000000": "cells-500",
}
# `--quick` multiplies each case's time limit by this, because a software driver on a busy machine is slow even at small
# sizes.
QUICK_SLOWDOWN = 4


@dataclass(frozen=True)
class Case:
    """One benchmark case: a command that prints a line of JSON for each measurement.

    Its process is killed after `limit` seconds. A case with `needs_gpu` is skipped if there is no hardware GPU, except
    under `--quick`.
    """

    name: str
    command: list[str]
    limit: float
    needs_gpu: bool = False


def schedule(ferrot: Path, data: list[Path], quick: bool) -> list[Case]:
    """Returns the cases in running order.

    `ferrot` is the path of the command, and `data` lists folders of real data.
    """

    def measure(name: str, limit: float, *arguments: str) -> Case:
        return Case(name, [sys.executable, "-m", "hardware.measure", *arguments], limit, arguments[-1] == "gpu")

    def sized(workload: str) -> str:
        return QUICK_SIZES.get(workload, workload) if quick else workload

    def solves(backends: tuple[str, ...], limit: float, *workloads: str) -> list[Case]:
        pairs = [(sized(workload), backend) for workload in workloads for backend in backends]
        return [measure(f"{Path(name).name} on {backend}", limit, "solve", name, backend) for name, backend in pairs]

    def kernels(dimension: int) -> Case:
        options = ["--dimension", str(dimension), "--milliseconds", "0" if quick else "10"]
        return Case(f"kernels in {dimension}-D", [str(ferrot), "profile", *options], 25, needs_gpu=True)

    def peer(library: str, workload: str) -> Case:
        return measure(f"{sized(workload)} by {library}", 25, "peer", sized(workload), library, torch_device)

    both, torch_device = ("gpu", "cpu"), "cpu" if quick else "cuda"
    libraries = ("FlashSinkhorn", "GeomLoss", "POT")
    cases = [
        Case("check", [str(ferrot), "check"], 75),
        Case("adapter", [str(ferrot), "profile"], 10),
        *map(kernels, DIMENSIONS),
        *solves(both, 20, "shapes-10000", "cells-20000", "sharp-100000", *map(str, data)),
        *solves(both, 20, "loss-32x256x3", "image-256", "exact-10000", "gromov-2000"),
        *solves(("gpu",), 40, "cells-160000", "sharp-1000000"),
        measure("ceilings", 25, "ceilings", torch_device),
        measure("FlashSinkhorn's kernel", 30, "flash-kernel", torch_device),
        *(peer(library, "cells-20000") for library in libraries),
        *solves(("gpu",), 100, "cells-1000000"),
        *(peer(library, "shapes-10000") for library in libraries),
        *solves(("cpu",), 40, "cells-160000", "sharp-1000000"),
        # Only FlashSinkhorn runs at these sizes. GeomLoss and POT store the cost matrix, which takes 40 GB or more.
        *(peer("FlashSinkhorn", workload) for workload in ("cells-160000", "sharp-100000")),
        *solves(("cpu",), 300, "cells-1000000"),
    ]
    return [replace(case, limit=QUICK_SLOWDOWN * case.limit) for case in cases] if quick else cases
