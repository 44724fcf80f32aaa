"""The entry point of one benchmark case's process: `python -m hardware.measure KIND ARGUMENT...`."""

import sys
from collections.abc import Callable

from . import on_torch, solves

KINDS: dict[str, Callable[..., None]] = {
    "solve": solves.measure,
    "peer": on_torch.measure_peer,
    "ceilings": on_torch.measure_ceilings,
    "flash-kernel": on_torch.measure_flash_kernel,
}

if __name__ == "__main__":
    KINDS[sys.argv[1]](*sys.argv[2:])
