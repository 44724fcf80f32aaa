"""Splits a process's CPU time between the host and lavapipe, by sampling its threads with perf.

Lavapipe executes command buffers and shaders on its own threads, which stand in for the GPU. A thread is counted as
lavapipe's if over half of its samples are in the driver or in a compiled shader. Every sample of the other threads
counts as host time, including their calls into the driver. Time in the operating system is sampled only for root, or
with kernel.perf_event_paranoid at 1 or less.
"""

import tempfile
from collections import Counter
from pathlib import Path

from .programs import Command, lavapipe, run

SAMPLES_PER_SECOND = 2000


def in_driver(code_object: str) -> bool:
    """Returns whether perf's `code_object` (its "dso") is lavapipe, or a shader JIT-compiled into anonymous memory."""
    return "libvulkan_lvp" in code_object or "anon" in code_object or code_object.endswith(".map")


def host_seconds(command: Command) -> tuple[float, str]:
    """Runs `command` on lavapipe, and returns its CPU seconds outside the driver's threads and its standard output."""
    with tempfile.TemporaryDirectory() as folder:
        profile = Path(folder) / "perf.data"
        sampling = ["--event=cpu-clock", f"--count={10**9 // SAMPLES_PER_SECOND}", "--no-buildid-cache"]
        output = run(["perf", "record", "--quiet", *sampling, "--output", profile, "--", *command], lavapipe())
        listing = run(["perf", "script", "--input", profile, "--fields", "tid,ip,dso"])

    samples: Counter[str] = Counter()
    driver_samples: Counter[str] = Counter()
    for line in listing.splitlines():
        thread, _address, code_object = line.split(maxsplit=2)
        samples[thread] += 1
        driver_samples[thread] += in_driver(code_object.strip("() "))
    on_host = sum(count for thread, count in samples.items() if driver_samples[thread] <= count / 2)
    return on_host / SAMPLES_PER_SECOND, output
