"""Finds the hot loop in AMD GPU assembly, and counts the instructions that one lane runs in one iteration of it."""

import re
from dataclasses import dataclass

MULTIPLY_ADD = re.compile(r"v_(fma|mad|mac)\w*_f32")
# Matches vector loads only, because a scalar load (s_buffer_load) is issued once for the whole wave, not per lane.
GLOBAL_LOAD = re.compile(r"(?:buffer|global|flat)_load_(\w+)")
# The bytes loaded per lane, by the suffix of the load's opcode. RDNA 3 names the suffixes by their width in bits.
LOAD_BYTES = {
    **{"ubyte": 1, "sbyte": 1, "ushort": 2, "sshort": 2, "dword": 4, "dwordx2": 8, "dwordx3": 12, "dwordx4": 16},
    **{"u8": 1, "i8": 1, "u16": 2, "i16": 2, "b32": 4, "b64": 8, "b96": 12, "b128": 16},
}


@dataclass(frozen=True)
class Loop:
    """Instruction counts of a loop's body."""

    vector_instructions: int
    exps: int
    multiply_adds: int
    # The bytes that one lane loads from global memory in one iteration.
    global_bytes: int
    uses_workgroup_memory: bool

    @staticmethod
    def count(opcodes: list[str]) -> "Loop":
        return Loop(
            vector_instructions=sum(opcode.startswith("v_") for opcode in opcodes),
            exps=sum(opcode.startswith("v_exp_") for opcode in opcodes),
            multiply_adds=sum(MULTIPLY_ADD.match(opcode) is not None for opcode in opcodes),
            global_bytes=sum(LOAD_BYTES[load[1]] for opcode in opcodes if (load := GLOBAL_LOAD.match(opcode))),
            uses_workgroup_memory=any(opcode.startswith("ds_") for opcode in opcodes),
        )


def hot_loop(assembly: str) -> Loop:
    """Returns the counts of the innermost loop with the most vector instructions, or all zeros if there is no loop.

    A loop is the code from a label to a branch back to that label.
    """
    opcodes: list[str] = []
    label_positions: dict[str, int] = {}
    innermost: list[Loop] = []
    latest_start = -1
    for line in assembly.splitlines():
        match line.partition(";")[0].split():
            case [label] if label.endswith(":"):
                label_positions[label.removesuffix(":")] = len(opcodes)
            case [opcode, target] if "branch" in opcode and target in label_positions:
                opcodes.append(opcode)
                # Loops are found in the order of their ends. So if an earlier loop started after this one's start, it
                # is nested inside this one, and this one is not innermost.
                if (start := label_positions[target]) >= latest_start:
                    innermost.append(Loop.count(opcodes[start:]))
                    latest_start = start
            case [opcode, *_]:
                opcodes.append(opcode)
    return max(innermost, key=lambda loop: loop.vector_instructions, default=Loop.count([]))
