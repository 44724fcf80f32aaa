"""Runs each benchmark case in its own process, so that a crash or a hang loses only that case."""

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

# A case is skipped if fewer than this many seconds remain before the benchmark's deadline.
MIN_SECONDS = 2.0
# The seconds to wait for a killed process to exit. The wait is bounded because a process stuck in a driver cannot exit.
KILL_SECONDS = 1.0
# How many of the last lines of a case's non-JSON output are kept in its result.
MAX_LINES = 80
# The exit status with which a case reports that this machine lacks a library or a device that it needs.
MISSING_STATUS = 69


def run_all(cases: list[Case], deadline: float, environment: Mapping[str, str]) -> Iterator[Record]:
    """Runs the cases in order, and yields each result. No case runs past `deadline`, a `time.monotonic` time."""
    for case in cases:
        limit = min(case.limit, deadline - KILL_SECONDS - time.monotonic())
        if limit < min(MIN_SECONDS, case.limit):
            yield {"name": case.name, "outcome": "skipped", "seconds": 0.0, "records": [], "output": []}
        else:
            yield run(case, limit, environment)


def run(case: Case, limit: float, environment: Mapping[str, str]) -> Record:
    """Runs `case` for at most `limit` seconds, and returns its name, outcome, time, records and other output.

    The records that it printed are kept even if it then crashed or timed out.
    """
    start = time.monotonic()
    # Tell the case when it will be killed, so that it can plan its work to end before that.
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
    """Splits a case's output into its JSON records and the last `MAX_LINES` of its other lines.

    NaN and infinities in the records become None.
    """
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
