"""Compiles every shader variant with one compiler, and reports the failures and the slowest variant.

The folder holds the files that the test `every_variant_translates` writes: NNNN.wgsl, NNNN.hlsl and NNNN.spv for each
variant, with its description in NNNN.txt.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from offload.radv import Compiler

WORKERS = os.cpu_count() or 1


@dataclass(frozen=True)
class Compiled:
    """The result of compiling one shader variant."""

    source: Path
    seconds: float
    # The compiler's errors, or a note of spilled registers. It is empty if the variant passed.
    fault: str

    def __str__(self) -> str:
        return f"{self.source.name}, {self.source.with_suffix('.txt').read_text()}"


def through_program(command: list[str], sources: list[Path]) -> list[Compiled]:
    """Compiles `sources` with the external program `command`, split among `WORKERS` processes.

    The program must read one file name per line, and print a line for each: the seconds, a tab, and any error text.
    """

    def compile_share(share: list[Path]) -> list[Compiled]:
        names = "".join(f"{source.name}\n" for source in share)
        done = subprocess.run(command, input=names, cwd=share[0].parent, stdout=subprocess.PIPE, text=True, check=True)
        answers = [line.split("\t", 1) for line in done.stdout.splitlines()]
        return [
            Compiled(source, float(seconds), fault) for source, (seconds, fault) in zip(share, answers, strict=True)
        ]

    with ThreadPoolExecutor(WORKERS) as pool:
        shares = pool.map(compile_share, [sources[first::WORKERS] for first in range(min(WORKERS, len(sources)))])
        return [compiled for share in shares for compiled in share]


def through_radv(chip: str, sources: list[Path]) -> list[Compiled]:
    """Compiles the SPIR-V `sources` for the AMD `chip` with RADV, and counts a register spill as a failure.

    Each time includes opening the driver and printing the machine code.
    """
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(WORKERS) as pool:
        compiler = Compiler(chip, Path(folder))

        def compile_one(source: Path) -> Compiled:
            start = time.perf_counter()
            spilled = compiler.compile(source).scratch_bytes
            return Compiled(source, time.perf_counter() - start, f"spills {spilled} bytes" if spilled else "")

        return list(pool.map(compile_one, sources))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("language", choices=["wgsl", "hlsl", "spv"])
    parser.add_argument("compiler", nargs="+", help="a command, or for spv the RADV_FORCE_FAMILY of an AMD chip")
    args = parser.parse_args()
    sources = sorted(args.folder.resolve().glob(f"*.{args.language}"))
    if not sources:
        sys.exit(f"{args.folder} has no .{args.language} files; `scripts/platforms.sh shaders` writes them")

    is_amd = args.language == "spv"
    results = through_radv(args.compiler[0], sources) if is_amd else through_program(args.compiler, sources)
    failed = [result for result in results if result.fault]
    for result in failed:
        print(f"FAILED {result}: {result.fault}")
    slowest = max(results, key=lambda result: result.seconds)
    median = statistics.median(result.seconds for result in results)
    print(f"{len(results) - len(failed)} of {len(results)} variants pass, in a median of {median:.2f} s")
    print(f"the slowest takes {slowest.seconds:.2f} s: {slowest}")
    sys.exit(1 if failed else 0)


if __name__ == "__main__":
    main()
