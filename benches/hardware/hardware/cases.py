"""What the benchmark measures, from the most informative case to the least."""

import sys
from dataclasses import dataclass, replace
from pathlib import Path

DIMENSIONS = (3, 30, 64, 784)
# The sizes that `--quick` gives each workload.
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
# A software driver on a busy machine takes this many times a case's limit, even at small sizes.
QUICK_SLOWDOWN = 4


@dataclass(frozen=True)
class Case:
    """A process that prints a line of JSON for each measurement, and the seconds after which it is killed."""

    name: str
    command: list[str]
    limit: float
    needs_gpu: bool = False


def schedule(ferrot: Path, data: list[Path], quick: bool) -> list[Case]:
    """The cases in order. `ferrot` is the command, and `data` are folders of real data."""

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
        # The other two peers store the costs, which would take 40 GB and more here.
        *(peer("FlashSinkhorn", workload) for workload in ("cells-160000", "sharp-100000")),
        *solves(("cpu",), 300, "cells-1000000"),
    ]
    return [replace(case, limit=QUICK_SLOWDOWN * case.limit) for case in cases] if quick else cases
