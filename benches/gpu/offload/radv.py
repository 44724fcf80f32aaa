"""Compiles SPIR-V for an AMD chip with Mesa's RADV driver, through the helper radv_report.c."""

from dataclasses import dataclass
from pathlib import Path

from .assembly import Loop, hot_loop
from .programs import radv_null_device, run


@dataclass(frozen=True)
class Variant:
    """The statistics of one shader variant, as compiled by RADV."""

    # GFXReconstruct's file name for the shader module: "sh" and a number that increases in order of creation.
    name: str
    # The vector registers (VGPRs) used per lane.
    registers: int
    # The bytes of scratch memory for spilled registers. It is 0 if the shader does not spill.
    scratch_bytes: int
    # The instruction counts of the shader's hot loop.
    loop: Loop


class Compiler:
    """Compiles shaders for the AMD chip `chip`. The constructor builds the helper radv_report.c into `folder`."""

    def __init__(self, chip: str, folder: Path) -> None:
        self.environment = radv_null_device(chip)
        self.helper = folder / "radv_report"
        run(["cc", "-o", self.helper, Path(__file__).with_name("radv_report.c"), "-lvulkan"])

    def compile(self, spirv: Path) -> Variant:
        header, _, assembly = run([self.helper, spirv], self.environment).partition("\n\n")
        statistics = dict(line.split("\t") for line in header.splitlines())
        return Variant(spirv.name, int(statistics["VGPRs"]), int(statistics["Scratch size"]), hot_loop(assembly))
