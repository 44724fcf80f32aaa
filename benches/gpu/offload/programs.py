"""Runs external programs, on a chosen Mesa Vulkan driver."""

import os
import platform
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

Command = Sequence[str | Path]

MANIFESTS = Path("/usr/share/vulkan/icd.d")


class ProgramFailed(SystemExit):
    """A program ended with a non-zero status. Unless caught, this ends the benchmark with its last lines."""


def run(command: Command, environment: Mapping[str, str] | None = None) -> str:
    """The standard output of `command`, with `environment` added to this process's."""
    try:
        done = subprocess.run(command, env={**os.environ, **(environment or {})}, capture_output=True, text=True)
    except OSError as error:
        raise SystemExit(f"cannot run {command[0]}: {error.strerror}; --help lists the packages needed") from error
    if done.returncode != 0:
        last_lines = [line for text in (done.stdout, done.stderr) for line in text.strip().splitlines()[-3:]]
        raise ProgramFailed("\n".join([f"status {done.returncode} from {' '.join(map(str, command))}", *last_lines]))
    return done.stdout


def only_driver(name: str) -> dict[str, str]:
    """The variables that hide every Vulkan driver but one. Loaders before 1.3.207 know only the second."""
    for manifest in (MANIFESTS / f"{name}_icd.{platform.machine()}.json", MANIFESTS / f"{name}_icd.json"):
        if manifest.is_file():
            return {"VK_DRIVER_FILES": str(manifest), "VK_ICD_FILENAMES": str(manifest)}
    raise SystemExit(f"{MANIFESTS} has no {name} driver; install mesa-vulkan-drivers")


def lavapipe() -> dict[str, str]:
    """The variables that put wgpu on the software driver, even where there is a GPU."""
    return {**only_driver("lvp"), "WGPU_BACKEND": "vulkan"}


def radv_null_device(chip: str) -> dict[str, str]:
    """The variables that make RADV offer a device which compiles for `chip` and cannot execute."""
    return {**only_driver("radeon"), "RADV_FORCE_FAMILY": chip}
