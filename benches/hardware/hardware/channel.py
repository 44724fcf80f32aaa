"""What a case's process knows of the runner: where its results go, and how long it has."""

import json
import os
import sys
import time
from pathlib import Path
from typing import Any, NoReturn

from .runner import MISSING_STATUS

# The unpacked bundle.
BUNDLE = Path(__file__).parent.parent
# The residual that every solver must reach, which is ferrot's default.
TOLERANCE = 1e-3


def emit(**record: Any) -> None:
    print(json.dumps(record), flush=True)


def seconds_left() -> float:
    return float(os.environ["FERROT_CASE_DEADLINE"]) - time.monotonic()


def exit_as_missing(what: str) -> NoReturn:
    print(f"missing: {what}", flush=True)
    sys.exit(MISSING_STATUS)
