"""Helpers for the process of one benchmark case, to report results to the runner and to read its deadline."""

import json
import os
import sys
import time
from pathlib import Path
from typing import Any, NoReturn

from .runner import MISSING_STATUS

# The folder that the benchmark's zip archive was unpacked into.
BUNDLE = Path(__file__).parent.parent
# The marginal residual that every solver must reach. It equals ferrot's default tolerance.
TOLERANCE = 1e-3


def emit(**record: Any) -> None:
    """Reports one measurement to the runner, as a line of JSON on standard output."""
    print(json.dumps(record), flush=True)


def seconds_left() -> float:
    """Returns the seconds until the runner kills this case."""
    return float(os.environ["FERROT_CASE_DEADLINE"]) - time.monotonic()


def exit_as_missing(what: str) -> NoReturn:
    """Ends the case with the outcome "missing". `what` explains which library or device this machine lacks."""
    print(f"missing: {what}", flush=True)
    sys.exit(MISSING_STATUS)
