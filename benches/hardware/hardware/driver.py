"""Benchmarks ferrot on this machine's GPU, against its CPU backend, other libraries on CUDA and the card's peak rates.

Each case has its own process and time limit. The results file is rewritten after each case, so it is usable even if the
run is cut short. The exit status is 1 if a case failed, crashed or timed out.
"""

import argparse
import json
import os
import platform
import signal
import sys
import time
from pathlib import Path

from . import summary
from .cases import Case, schedule
from .runner import Record, run, run_all

# The default time for all the cases. It leaves 15 s of the eight minutes for unpacking the bundle and cleaning up.
DEFAULT_SECONDS = 465
# The default time for all the cases under `--quick`, which may run on a slow software driver.
QUICK_SECONDS = 1_500
# The time limit for `ferrot devices`.
LISTING_SECONDS = 15


def data_folder(text: str) -> Path:
    """Parses a `--data` argument, and checks that the folder has two files of points."""
    from .real_data import point_files

    try:
        point_files(Path(text))
    except (OSError, ValueError) as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return Path(text).resolve()


def parser() -> argparse.ArgumentParser:
    own = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    own.add_argument(
        "--out", type=Path, default=Path("ferrot-hardware.json"), help="the results file (default: %(default)s)"
    )
    own.add_argument(
        "--data",
        type=data_folder,
        action="append",
        default=[],
        metavar="FOLDER",
        help="also solve real data: x.npy and y.npy, or any two files of points, with a.npy, b.npy and params.json "
        '({"eps": 0.01, "rho": 1}) if there are any; may be repeated',
    )
    own.add_argument(
        "--only", action="append", metavar="TEXT", help="run the cases whose names contain this text; may be repeated"
    )
    own.add_argument(
        "--seconds",
        type=float,
        help=f"the time limit in seconds for all the cases together (default: {DEFAULT_SECONDS})",
    )
    own.add_argument("--quick", action="store_true", help="try the benchmark at small sizes, with PyTorch on the CPU")
    return own


def missing_hardware(ferrot: Path) -> str | None:
    """Returns ferrot's advice if `ferrot devices` finds no hardware GPU, and otherwise None.

    It also returns None if the listing crashes, so that the cases run and report the crash themselves.
    """
    listed = run(Case("devices", [str(ferrot), "devices", "--json"], LISTING_SECONDS), LISTING_SECONDS, os.environ)
    for found in listed["records"]:
        if all("software" in adapter for adapter in found["gpu"]):
            return str(found["gpu_advice"] or "ferrot finds no hardware GPU.")
    return None


def save(report: Record, path: Path) -> None:
    """Writes `report` to `path` atomically, so that the file is valid JSON however the run ends."""
    temporary = path.with_name(f"{path.name}.part")
    temporary.write_text(json.dumps(report, indent=1), encoding="utf-8")
    temporary.replace(path)


def main(bundle: Path) -> int:
    """Runs the benchmark, and returns the exit status.

    `bundle` is the temporary folder that the archive was unpacked into. Generated workloads are written there too.
    """
    start, arguments = time.monotonic(), parser()
    args = arguments.parse_args()
    cases = schedule(bundle / "bin" / "ferrot", args.data, args.quick)
    chosen = [case for case in cases if not args.only or any(text in case.name for text in args.only)]
    if not chosen:
        arguments.error(f"--only matches none of: {', '.join(case.name for case in cases)}")
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, [str(bundle), os.environ.get("PYTHONPATH")])),
        # Python would otherwise import `ferrot` from the current folder, if that has one.
        "PYTHONSAFEPATH": "1",
        # Disable ferrot's disk cache, so that no case reuses another's tuning and the user's cache is untouched.
        "FERROT_CACHE_DIR": "",
    }
    machine = {
        "system": platform.platform(),
        "python": platform.python_version(),
        "cores": len(os.sched_getaffinity(0)),
    }
    report: Record = {"date": time.strftime("%F"), "quick": args.quick, "machine": machine, "cases": []}
    try:
        save(report, args.out)
    except OSError as error:
        arguments.error(f"cannot write {args.out}: {error.strerror}")
    # Turn SIGTERM into SystemExit, so that the runner's cleanup kills the running case. That case is in its own process
    # group, and would not receive the signal.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))

    deadline = start + (args.seconds or (QUICK_SECONDS if args.quick else DEFAULT_SECONDS))
    if not args.quick and (advice := missing_hardware(bundle / "bin" / "ferrot")):
        print(f"{advice}\nThe cases that time a GPU are left out. --quick runs them on a software driver.\n")
        report["machine"]["no_gpu"], chosen = advice, [case for case in chosen if not case.needs_gpu]
    for result in run_all(chosen, deadline, environment):
        report["cases"].append(result)
        save(report, args.out)
        print(summary.format_case(result), flush=True)
    print(summary.format_run(report["cases"], time.monotonic() - start, args.out))
    return int(any(result["outcome"] in ("failed", "crashed", "timed out") for result in report["cases"]))
