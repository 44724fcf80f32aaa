"""Times `ferrot.read` against `pandas.read_csv` on long and wide CSV tables.

It needs Linux, pandas and ferrot's Python package.
"""

import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

RUNS = 3
READERS = {"ferrot": "ferrot.read(path)", "pandas": "pandas.read_csv(path)"}
# The script for one timed read. Each read has its own process, so that its peak memory (VmHWM) is not mixed with
# another's. Imports are not timed.
PROGRAM = """
import re, sys, time, {library}
path, start = sys.argv[1], time.perf_counter()
{call}
print(time.perf_counter() - start, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
# The tables to read, by name: (rows, columns, a label that starts each row, the printf format of a number).
TABLES = {
    "1,000,000 × 30, 17 digits": (1_000_000, 30, "", "%.17g"),
    "1,000,000 × 30, 6 decimals, quoted labels": (1_000_000, 30, '"a cell",', "%.6f"),
    "1,000,000 × 30, counts": (1_000_000, 30, "", "%d"),
    "8 × 200,000, 17 digits": (8, 200_000, "", "%.17g"),
}


def measure(library: str, path: Path) -> tuple[float, float]:
    """Returns the seconds that `library` takes to read `path`, and the peak memory of its process in megabytes."""
    program = PROGRAM.format(library=library, call=READERS[library])
    seconds, kilobytes = subprocess.check_output([sys.executable, "-c", program, path]).split()
    return float(seconds), float(kilobytes) / 1e3


def main() -> None:
    print("| table | " + " | ".join(READERS) + " |\n|---|---|---|")
    for name, (rows, columns, label, number) in TABLES.items():
        values = np.random.default_rng(0).exponential(3, (rows, columns))
        header = ("name," if label else "") + ",".join(f"gene{column}" for column in range(columns))
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "table.csv"
            np.savetxt(path, values, label + ",".join([number] * columns), header=header, comments="")
            runs = np.array([[measure(library, path) for library in READERS] for _ in range(RUNS)])
        cells = [
            f"{statistics.median(seconds):.2f} s, {max(peaks):.0f} MB" for seconds, peaks in runs.transpose(1, 2, 0)
        ]
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
