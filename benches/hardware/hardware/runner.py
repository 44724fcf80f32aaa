"""Runs each case in a process of its own, so that a crash or a hang loses that case alone."""

import json
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from .cases import Case

Record = dict[str, Any]

# A case is not started with fewer seconds left.
MIN_SECONDS = 2.0
# How long to wait for a killed process, which cannot end while it is stuck in a driver.
KILL_SECONDS = 1.0
# The lines of other text that are kept from the end of a case's output.
MAX_LINES = 80
# The exit status of a case that needs a library or a device which this machine lacks.
MISSING_STATUS = 69


def run_all(cases: list[Case], deadline: float, environment: Mapping[str, str]) -> Iterator[Record]:
    """Yields each case's result. `deadline` is on the clock of `time.monotonic`, and no case runs past it."""
    for case in cases:
        limit = min(case.limit, deadline - KILL_SECONDS - time.monotonic())
        if limit < min(MIN_SECONDS, case.limit):
            yield {"name": case.name, "outcome": "skipped", "seconds": 0.0, "records": [], "output": []}
        else:
            yield run(case, limit, environment)


def run(case: Case, limit: float, environment: Mapping[str, str]) -> Record:
    """Whatever its outcome, the result has the measurements that the case printed before it ended."""
    start = time.monotonic()
    # The case plans its work to end by then.
    environment = {**environment, "FERROT_CASE_DEADLINE": str(start + limit)}
    with tempfile.TemporaryFile("w+", encoding="utf-8", errors="replace") as log:
        process = subprocess.Popen(case.command, stdout=log, stderr=log, env=environment, start_new_session=True)
        try:
            status = process.wait(limit)
            outcome = {0: "ok", MISSING_STATUS: "missing"}.get(status, "crashed" if status < 0 else "failed")
        except subprocess.TimeoutExpired:
            outcome = "timed out"
        finally:
            with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(process.pid, signal.SIGKILL)
                process.wait(KILL_SECONDS)
        log.seek(0)
        records, output = split(log.read().splitlines())
    seconds = time.monotonic() - start
    return {"name": case.name, "outcome": outcome, "seconds": seconds, "records": records, "output": output}


def split(lines: list[str]) -> tuple[list[Record], list[str]]:
    """The lines that are JSON objects, with null for a number that is not finite, and the last of the other lines."""
    records, output = [], []
    for line in lines:
        try:
            record = json.loads(line, parse_constant=lambda _: None)
        except ValueError:
            record = None
        if isinstance(record, dict):
            records.append(record)
        elif line.strip():
            output.append(line)
    return records, output[-MAX_LINES:]
