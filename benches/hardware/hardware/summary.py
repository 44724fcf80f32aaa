"""Formats the benchmark's results for the terminal. The JSON file has more detail."""

from collections import Counter
from pathlib import Path

from .runner import Record

# How many of the last lines of output are shown for a case that did not succeed.
SHOWN_LINES = 6


def format_record(record: Record) -> str:
    """Returns a line of text for one measurement, or an empty string for a record that only goes in the JSON file."""
    match record:
        case {"kernel": kernel, "tile": tile, "pairs_per_second": float(rate)}:
            return f"{kernel:<14} {tile:<13} {rate:.2e} pairs/s"
        case {"kernel": kernel, "tile": tile}:
            return f"{kernel:<14} {tile:<13} {record.get('error', 'too fast for the clock')}"
        case {"kind": kind, "name": name, "driver": driver, "matrix_shapes": shapes}:
            caveat = "; a software driver, whose timings are not a GPU's" if kind == "Cpu" else ""
            return f"{name}, {driver}, {len(shapes)} matrix shapes{caveat}"
        case {"run": run, "seconds": seconds, "status": status, "work": work}:
            phases = ", ".join(f"{phase} {time:.3f}" for phase, time in work["seconds"].items())
            counts = f"{work['pairs']:.1e} pairs, {work['host_pairs']:.1e} on the host, {work['waits']} waits"
            return f"{run}: {seconds:.3f} s ({phases}), {status}; {counts}"
        case {"check": check, "residual": float(residual)}:
            return f"{residual:.1e} in f64: {check}"
        case {"configuration": configuration, "seconds_to_tolerance": float(seconds)}:
            return f"{configuration}: {seconds:.3f} s"
        case {"configuration": configuration, "failure": failure}:
            return f"{configuration}: {failure}"
        case {"rate": name, "per_second": float(rate), "unit": unit}:
            return f"{name}: {rate:.2e} {unit}/s"
    return ""


def format_case(result: Record) -> str:
    lines = [line for record in result["records"] if (line := format_record(record))]
    if result["outcome"] != "ok":
        failures = [line for line in result["output"] if "FAILED" in line]
        lines += failures or result["output"][-SHOWN_LINES:]
    return "\n    ".join([f"{result['name']}: {result['outcome']}, {result['seconds']:.1f} s", *lines])


def format_run(results: list[Record], seconds: float, path: Path) -> str:
    outcomes = Counter(result["outcome"] for result in results)
    counts = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.items())
    return f"\n{len(results)} cases in {seconds:.0f} s: {counts}. The results are in {path}."
