"""Runs external programs, on a chosen Mesa Vulkan driver."""

import os
import platform
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

Command = Sequence[str | Path]

MANIFESTS = Path("/usr/share/vulkan/icd.d")


class ProgramFailed(SystemExit):
    """Raised when a program exits with a non-zero status. If uncaught, it exits with the program's last lines."""


def run(command: Command, environment: Mapping[str, str] | None = None) -> str:
    """Runs `command`, with `environment` added to this process's variables, and returns its standard output."""
    try:
        done = subprocess.run(command, env={**os.environ, **(environment or {})}, capture_output=True, text=True)
    except OSError as error:
        raise SystemExit(f"cannot run {command[0]}: {error.strerror}; --help lists the packages needed") from error
    if done.returncode != 0:
        last_lines = [line for text in (done.stdout, done.stderr) for line in text.strip().splitlines()[-3:]]
        raise ProgramFailed("\n".join([f"status {done.returncode} from {' '.join(map(str, command))}", *last_lines]))
    return done.stdout


def only_driver(name: str) -> dict[str, str]:
    """Returns the environment variables that hide every Vulkan driver except the Mesa driver `name`.

    Both variables are set because Vulkan loaders before 1.3.207 know only VK_ICD_FILENAMES.
    """
    for manifest in (MANIFESTS / f"{name}_icd.{platform.machine()}.json", MANIFESTS / f"{name}_icd.json"):
        if manifest.is_file():
            return {"VK_DRIVER_FILES": str(manifest), "VK_ICD_FILENAMES": str(manifest)}
    raise SystemExit(f"{MANIFESTS} has no {name} driver; install mesa-vulkan-drivers")


def lavapipe() -> dict[str, str]:
    """Returns the environment variables that make wgpu use Mesa's software driver, even if there is a GPU."""
    return {**only_driver("lvp"), "WGPU_BACKEND": "vulkan"}


def radv_null_device(chip: str) -> dict[str, str]:
    """Returns the environment variables that make RADV offer a null device, which only compiles, for `chip`."""
    return {**only_driver("radeon"), "RADV_FORCE_FAMILY": chip}
