"""Times reading a long and a wide table, against pandas. It needs the Python package, pandas and Linux."""

import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

RUNS = 3
READERS = {"ferrot": "ferrot.read(path)", "pandas": "pandas.read_csv(path)"}
# Each run is a process of its own, so that its peak memory is its own. Importing is not timed.
PROGRAM = """
import re, sys, time, {library}
path, start = sys.argv[1], time.perf_counter()
{call}
print(time.perf_counter() - start, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
# Rows, columns, and the options of `to_csv`.
TABLES: dict[str, tuple[int, int, dict[str, object]]] = {
    "1,000,000 × 30": (1_000_000, 30, {"index": False}),
    "the same with six digits and quoted labels": (1_000_000, 30, {"float_format": "%.6f"}),
    "8 × 200,000": (8, 200_000, {"index": False}),
}


def measure(library: str, path: Path) -> tuple[float, float]:
    """Seconds, and the peak in megabytes."""
    program = PROGRAM.format(library=library, call=READERS[library])
    seconds, kilobytes = subprocess.check_output([sys.executable, "-c", program, path]).split()
    return float(seconds), float(kilobytes) / 1e3


def main() -> None:
    print("| table | " + " | ".join(READERS) + " |\n|---|---|---|")
    for name, (rows, columns, options) in TABLES.items():
        frame = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, columns))).add_prefix("gene")
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "table.csv"
            frame.set_axis([f"cell {row}, a" for row in range(rows)]).to_csv(path, **options)
            runs = np.array([[measure(library, path) for library in READERS] for _ in range(RUNS)])
        cells = [f"{statistics.median(seconds):.2f} s, {max(peaks):.0f} MB" for seconds, peaks in runs.transpose(1, 2, 0)]
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
