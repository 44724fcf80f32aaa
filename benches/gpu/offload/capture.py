"""Records a program's Vulkan calls on lavapipe with GFXReconstruct, and extracts its shaders."""

from dataclasses import dataclass
from pathlib import Path

from .programs import Command, lavapipe, run


@dataclass(frozen=True)
class Capture:
    """A GFXReconstruct capture file, which records the Vulkan calls of one process."""

    path: Path

    def record(self, command: Command) -> None:
        settings = {
            "VK_INSTANCE_LAYERS": "VK_LAYER_LUNARG_gfxreconstruct",
            "GFXRECON_CAPTURE_FILE": str(self.path),
            "GFXRECON_CAPTURE_FILE_TIMESTAMP": "false",
            # The capture is never replayed, so there is no need to track writes to mapped memory with page faults.
            "GFXRECON_MEMORY_TRACKING_MODE": "assisted",
        }
        run(command, lavapipe() | settings)
        if not self.path.is_file():
            raise SystemExit("no Vulkan calls were recorded; install gfxreconstruct")

    def shaders(self, folder: Path) -> list[Path]:
        """Writes each shader module's SPIR-V into `folder`, and lists the files in order of creation."""
        run(["gfxrecon-extract", "--dir", folder, self.path])
        return sorted(folder.glob("sh*"), key=lambda file: int(file.name.removeprefix("sh")))
