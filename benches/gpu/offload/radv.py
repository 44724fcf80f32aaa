"""Compiles SPIR-V for an AMD chip with Mesa's RADV driver, through the helper radv_report.c."""

from dataclasses import dataclass
from pathlib import Path

from .assembly import Loop, hot_loop
from .programs import radv_null_device, run


@dataclass(frozen=True)
class Variant:
    """One compiled shader."""

    # GFXReconstruct's name for the module; the number grows with the order of creation.
    name: str
    # Vector registers per lane.
    registers: int
    # Memory for the values that did not fit in registers.
    scratch_bytes: int
    loop: Loop


class Compiler:
    """Builds the helper in `folder`, then compiles shaders for `chip`."""

    def __init__(self, chip: str, folder: Path) -> None:
        self.environment = radv_null_device(chip)
        self.helper = folder / "radv_report"
        run(["cc", "-o", self.helper, Path(__file__).with_name("radv_report.c"), "-lvulkan"])

    def compile(self, spirv: Path) -> Variant:
        header, _, assembly = run([self.helper, spirv], self.environment).partition("\n\n")
        statistics = dict(line.split("\t") for line in header.splitlines())
        return Variant(spirv.name, int(statistics["VGPRs"]), int(statistics["Scratch size"]), hot_loop(assembly))
