"""Times programs that import POT, unchanged and under `python -m ferrot.pot`.

    python -m peers.programs [--limit SECONDS] FOLDER_OR_SCRIPT...

For a folder, such as POT's gallery, every `plot_*.py` under it is run. The two runs of a program are concurrent, each
pinned to one core.
"""

import argparse
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def run(script: Path, switches: list[str], core: int, limit: float) -> float | str:
    """Runs `script` pinned to `core`, and returns the seconds of the whole process, or a string saying why it failed.

    `switches` are arguments for the Python interpreter, and `limit` is the timeout in seconds.
    """
    command = ["taskset", "-c", str(core), sys.executable, *switches, script.name]
    environment, start = {**os.environ, "MPLBACKEND": "agg"}, time.perf_counter()
    try:
        done = subprocess.run(
            command, cwd=script.parent, env=environment, capture_output=True, text=True, timeout=limit
        )
    except subprocess.TimeoutExpired:
        return f"over {limit:g} s"
    return time.perf_counter() - start if done.returncode == 0 else done.stderr.strip().rpartition("\n")[2][:120]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("paths", nargs="+", type=Path)
    parser.add_argument("--limit", type=float, default=300)
    options, cores = parser.parse_args(), sorted(os.sched_getaffinity(0))
    print("| program | POT | ferrot | ratio |\n|---|---|---|---|")
    for script in (
        own for path in options.paths for own in (sorted(path.rglob("plot_*.py")) if path.is_dir() else [path])
    ):
        with ThreadPoolExecutor() as pool:
            runs = pool.map(run, [script] * 2, ([], ["-m", "ferrot.pot"]), (cores[0], cores[-1]), [options.limit] * 2)
        pot, ours = runs
        ratio = "" if isinstance(pot, str) or isinstance(ours, str) else f"{ours / pot:.2f}"
        shown = (own if isinstance(own, str) else f"{own:.1f}" for own in (pot, ours))
        print("|", " | ".join([script.stem, *shown, ratio]), "|", flush=True)


if __name__ == "__main__":
    main()
