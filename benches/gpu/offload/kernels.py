"""The `kernels` section: compiles the shaders of `ferrot check` for an AMD GPU, and reports on their machine code.

The capture holds every shader module of the process, including any that wgpu builds for itself. The modules have no
names, so the 3-D softmin and the kernel that stages tiles in workgroup memory are recognised by the instruction counts
of their unrolled loops.
"""

from pathlib import Path

from .capture import Capture
from .programs import ProgramFailed
from .radv import Compiler, Variant

# The vector registers per lane above which a shader is reported. With more, fewer than 8 waves fit on a SIMD of navi21
# to hide the latency of loads.
REGISTER_BUDGET = 128
# The exp instructions in one iteration of the 3-D softmin's unrolled loop: one for each pair of points.
SOFTMIN_EXPS = 128
# The multiply-adds in one iteration of the 3-D softmin's loop. A pair needs one for each axis and one for its exponent.
SOFTMIN_MULTIPLY_ADDS = 4 * SOFTMIN_EXPS
# The multiply-adds in one iteration of the hot loop of the kernels that stage their tiles in workgroup memory.
STAGED_MULTIPLY_ADDS = 512


def print_registers(variants: list[Variant]) -> None:
    over_budget = [variant for variant in variants if variant.registers > REGISTER_BUDGET]
    print(f"- Variants that spill: {sum(variant.scratch_bytes > 0 for variant in variants)}")
    print(f"- Most vector registers: {max(variant.registers for variant in variants)}")
    print(f"- Variants over {REGISTER_BUDGET} registers: {len(over_budget)}")
    for variant in over_budget:
        print(
            f"  - {variant.name}: {variant.registers} registers, {variant.scratch_bytes} bytes of scratch; "
            f"{variant.loop.exps} exps and {variant.loop.multiply_adds} multiply-adds in the hot loop"
        )


def print_softmin(variants: list[Variant]) -> None:
    loops = [variant.loop for variant in variants if variant.loop.exps == SOFTMIN_EXPS]
    counts = [loop.vector_instructions for loop in loops if loop.multiply_adds == SOFTMIN_MULTIPLY_ADDS]
    figure = f"no hot loop has {SOFTMIN_EXPS} exps and {SOFTMIN_MULTIPLY_ADDS} multiply-adds"
    if counts:
        figure = f"{max(counts) / SOFTMIN_EXPS:.2f} ({max(counts)} / {SOFTMIN_EXPS})"
    print(f"- Vector instructions per exp, 3-D softmin: {figure}")


def print_staged(variants: list[Variant]) -> None:
    loops = [variant.loop for variant in variants if variant.loop.uses_workgroup_memory]
    loaded = [loop.global_bytes for loop in loops if loop.multiply_adds == STAGED_MULTIPLY_ADDS]
    figures = ", ".join(
        f"{size / STAGED_MULTIPLY_ADDS:.3f} ({size} / {STAGED_MULTIPLY_ADDS}, in {loaded.count(size)} of {len(loaded)})"
        for size in sorted(set(loaded))
    )
    absent = f"no hot loop has {STAGED_MULTIPLY_ADDS} multiply-adds and uses workgroup memory"
    print(f"- Global bytes loaded per multiply-add, staged tiles: {figures or absent}")


def report(ferrot: Path, chip: str, scratch: Path) -> None:
    """Prints the `kernels` section, with the shaders compiled for the AMD chip `chip`.

    If `ferrot check` fails, this prints the figures of the shaders that were built, and then raises that failure.
    """
    compiler = Compiler(chip, scratch)
    capture = Capture(scratch / "check.gfxr")
    failure = None
    try:
        capture.record([ferrot, "check"])
    except ProgramFailed as error:
        failure = error
    modules = capture.shaders(scratch / "shaders") if capture.path.is_file() else []
    if not modules:
        raise failure or SystemExit("`ferrot check` built no shaders")
    distinct = {module.read_bytes(): module for module in modules}
    variants = [compiler.compile(module) for module in distinct.values()]

    print(f"## kernels: compiled for {chip} by RADV, not run\n")
    print(f"- Variants: {len(variants)} distinct, of {len(modules)} modules built")
    print_registers(variants)
    print_softmin(variants)
    print_staged(variants)
    print("\nThe variants include every tile that tuning may try, and not only the defaults.")
    if failure:
        print("\n`ferrot check` failed, so variants may be missing.", flush=True)
        raise failure
