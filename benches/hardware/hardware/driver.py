"""Measures ferrot on this machine's GPU, and beside it the CPU backend, the peers on CUDA and the card's own ceilings.

Each case has its own process and time limit. The results are written again after each, so the file is useful whenever
the run ends. The exit status is 1 if a case failed, crashed or timed out.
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

# Unpacking the bundle and cleaning up after it take the rest of eight minutes.
DEFAULT_SECONDS = 465
QUICK_SECONDS = 1_500
LISTING_SECONDS = 15


def data_folder(text: str) -> Path:
    from .real_data import point_files

    try:
        point_files(Path(text))
    except (OSError, ValueError) as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return Path(text).resolve()


def parser() -> argparse.ArgumentParser:
    own = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    own.add_argument("--out", type=Path, default=Path("ferrot-hardware.json"), help="default: %(default)s")
    own.add_argument(
        "--data",
        type=data_folder,
        action="append",
        default=[],
        metavar="FOLDER",
        help="also solve real data: x.npy and y.npy, or any two files of points, with a.npy, b.npy and params.json "
        '({"eps": 0.01, "rho": 1}) if there are any; may be repeated',
    )
    own.add_argument("--only", action="append", metavar="TEXT", help="run the cases whose names have this text")
    own.add_argument("--seconds", type=float, help=f"the time for all the cases (default: {DEFAULT_SECONDS})")
    own.add_argument("--quick", action="store_true", help="try the benchmark at small sizes, with PyTorch on the CPU")
    return own


def missing_hardware(ferrot: Path) -> str | None:
    """Why this machine has no hardware GPU for ferrot, if it has none. A driver that crashes is left to the cases."""
    listed = run(Case("devices", [str(ferrot), "devices", "--json"], LISTING_SECONDS), LISTING_SECONDS, os.environ)
    for found in listed["records"]:
        if all("software" in adapter for adapter in found["gpu"]):
            return str(found["gpu_advice"] or "ferrot finds no hardware GPU.")
    return None


def save(report: Record, path: Path) -> None:
    """Replaces the file whole, so that it is valid JSON however the run ends."""
    draft = path.with_name(f"{path.name}.part")
    draft.write_text(json.dumps(report, indent=1), encoding="utf-8")
    draft.replace(path)


def main(bundle: Path) -> int:
    """`bundle` is the unpacked bundle, a temporary folder which also takes the workloads."""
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
        # No case inherits another's choice of tiles, and the machine's own cache is left as it is.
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
    # Ending by an exception kills the case under way, which is in a process group of its own.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))

    deadline = start + (args.seconds or (QUICK_SECONDS if args.quick else DEFAULT_SECONDS))
    if not args.quick and (advice := missing_hardware(bundle / "bin" / "ferrot")):
        print(f"{advice}\nThe cases that time a GPU are left out. --quick runs them on a software driver.\n")
        report["machine"]["no_gpu"], chosen = advice, [case for case in chosen if not case.needs_gpu]
    for result in run_all(chosen, deadline, environment):
        report["cases"].append(result)
        save(report, args.out)
        print(summary.of_case(result), flush=True)
    print(summary.of_run(report["cases"], time.monotonic() - start, args.out))
    return int(any(result["outcome"] in ("failed", "crashed", "timed out") for result in report["cases"]))
