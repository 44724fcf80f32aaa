"""Measures the host CPU time and the shader code of ferrot's GPU backend, on Linux with no GPU.

  host      CPU seconds that a GPU solve spends outside the driver's threads, compared with a CPU solve
  kernels   registers, spills and hot loops of the shaders, compiled for an AMD chip

Solves run on lavapipe, Mesa's software Vulkan driver, whose timings do not predict a GPU's. If you have a GPU, use
benches/hardware.
"""

import argparse
import tempfile
from pathlib import Path

from . import host, kernels
from .problems import Problem

SECTIONS = ("host", "kernels")
HOST_WORKLOADS = ["sharp-100000", "cells-20000"]
PACKAGES = "Debian packages: mesa-vulkan-drivers libvulkan-dev gfxreconstruct linux-perf gcc python3-venv"


def binary(text: str) -> Path:
    """Parses a command-line argument as the absolute path of an existing file."""
    if not Path(text).is_file():
        raise argparse.ArgumentTypeError(f"{text} is not a file")
    return Path(text).resolve()


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="run.sh",
        description=__doc__,
        epilog=PACKAGES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # run.sh looks for --ferrot by its full name.
    )
    parser.add_argument(
        "workloads",
        nargs="*",
        help=f"shapes-N, sharp-N, balanced-N or cells-N, for host (default: {' and '.join(HOST_WORKLOADS)})",
    )
    parser.add_argument("--only", action="append", choices=SECTIONS, help="run this section; may be repeated")
    parser.add_argument("--ferrot", type=binary, metavar="PATH", help="the binary to measure (default: build it)")
    parser.add_argument(
        "--baseline", type=binary, metavar="PATH", help="the binary to compare with (default: the one measured)"
    )
    parser.add_argument("--chip", default="navi21", help="a RADV_FORCE_FAMILY (default: navi21, the Radeon RX 6800)")
    args = parser.parse_args()
    sections = args.only or SECTIONS

    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        if "host" in sections:
            for workload in args.workloads or HOST_WORKLOADS:
                host.report(Problem.generate(workload, scratch), args.ferrot, args.baseline or args.ferrot)
        if "kernels" in sections:
            kernels.report(args.ferrot, args.chip, scratch)


if __name__ == "__main__":
    main()
