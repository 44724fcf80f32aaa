"""The `traffic` section: the Vulkan calls of one whole process, from opening the device to its exit."""

import tempfile
from collections import Counter
from pathlib import Path

from .capture import Capture
from .problems import Problem

# The calls that each column counts.
COLUMNS = {
    "blocking waits": ("vkWaitSemaphores", "vkWaitSemaphoresKHR", "vkWaitForFences"),
    "submissions": ("vkQueueSubmit", "vkQueueSubmit2"),
    "dispatches": ("vkCmdDispatch", "vkCmdDispatchIndirect"),
    "buffers created": ("vkCreateBuffer",),
}


def report(problem: Problem, ferrot: Path) -> None:
    calls: Counter[str] = Counter()
    copied_bytes = 0
    with tempfile.TemporaryDirectory() as folder:
        capture = Capture(Path(folder) / "solve.gfxr")
        capture.record(problem.command(ferrot, "gpu"))
        for name, arguments in capture.calls():
            calls[name] += 1
            if name == "vkCmdCopyBuffer":
                copied_bytes += sum(region["size"] for region in arguments["pRegions"])
    if not calls:
        raise SystemExit("found no calls in the output of gfxrecon-convert; its format may have changed")

    counts = [str(sum(calls[name] for name in names)) for names in COLUMNS.values()]
    print(f"## traffic: {problem.name}\n")
    print(f"| {' | '.join(COLUMNS)} | MB copied |")
    print("|--:" * (len(COLUMNS) + 1) + "|")
    print(f"| {' | '.join(counts)} | {copied_bytes / 1e6:.2f} |")
    print("\nOpening the device is included. Copies are uploads, readbacks and those within the device.\n", flush=True)
