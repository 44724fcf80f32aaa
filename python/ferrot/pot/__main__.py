"""`python -m ferrot.pot SCRIPT [ARGS]` runs a program with ferrot in the place of POT and GeomLoss."""

import argparse
import atexit
import runpy
import sys
from pathlib import Path

from .._switching import calls
from ._install import install


def _print_calls() -> None:
    """Prints a table to stderr of how often each function ran on ferrot, on POT or on GeomLoss, and why."""
    rows = [
        ("times", "ran on", "function", "because"),
        *((entry.times, entry.ran_on, entry.name, entry.reason) for entry in calls()),
    ]
    width = max(len(row[2]) for row in rows)
    for times, ran_on, name, reason in rows:
        print(f"{times:>9}  {ran_on:8}  {name:{width}}  {reason}".rstrip(), file=sys.stderr)


def main() -> None:
    """Runs the script or module on the command line as `__main__`, with ferrot in the place of POT and GeomLoss."""
    parser = argparse.ArgumentParser(
        "python -m ferrot.pot",
        description="Runs a program with ferrot in the place of POT and of GeomLoss's SamplesLoss.",
    )
    parser.add_argument(
        "--calls", action="store_true", help="at the end, list which calls ran on ferrot and which on POT"
    )
    parser.add_argument(
        "-m", dest="is_module", action="store_true", help="SCRIPT is a module, as in `python -m pytest`"
    )
    parser.add_argument(
        "program", nargs=argparse.REMAINDER, metavar="SCRIPT [ARGS]", help="the program and its arguments"
    )
    options = parser.parse_args()
    if not options.program:
        parser.error("name the script to run")
    script = options.program[0]
    if not options.is_module and not Path(script).exists():
        parser.error(f"there is no file {script}; for a module, put -m before its name")
    install()
    if options.calls:
        atexit.register(_print_calls)
    sys.argv[:] = options.program
    if options.is_module:
        runpy.run_module(script, run_name="__main__", alter_sys=True)
        return
    if not getattr(sys.flags, "safe_path", sys.flags.isolated):
        # Put the script's folder on the import path in place of the current folder, as `python SCRIPT` does.
        sys.path[0] = str(Path(script).resolve().parent)
    runpy.run_path(str(Path(script).absolute()), run_name="__main__")


if __name__ == "__main__":
    main()
