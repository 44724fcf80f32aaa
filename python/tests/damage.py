"""Fuzzes `ferrot.read` with corrupted copies of files, and prints how many copies were rejected with a ValueError.

test_files.py runs it as a subprocess, so that an abort or a hang is detected. Usage: damage.py SEED COPIES_PER_FILE.
Standard input is a JSON list of [path, options for `ferrot.read`].
"""

import json
import random
import sys
import warnings
from pathlib import Path

import ferrot

# The cap on this process's address space, in bytes, so that a huge allocation fails at once.
MEMORY_LIMIT = 6 << 30
# Byte strings to splice into a file: impossible sizes and counts, and tokens that break text formats.
EXTREMES = [b"\xff" * 8, b"\xff\xff\xff\x7f", b"\0" * 8, b"\0\0\0\x20", b"99999999999", b"-1", b"\n", b'"', b"nan"]


def damaged(data, rng):
    """Returns a copy of the bytes `data` with one random kind of corruption."""
    data = bytearray(data)
    # Corrupt the first and last 400 bytes more often, because headers and footers control most of the parsing.
    anywhere, extreme = rng.randrange(len(data)), rng.choice(EXTREMES)
    at = rng.choice([anywhere, anywhere, anywhere % 400, len(data) - 1 - anywhere % 400])
    match rng.randrange(6):
        case 0:
            del data[at:]
        case 1:
            del data[at : at + rng.randrange(1, 9)]
        case 2:
            data[at : at + len(extreme)] = extreme
        case 3:
            data[at:at] = extreme
        case 4:
            data[at] ^= 1 << rng.randrange(8)
        case _:
            for _ in range(1 + len(data) // 500):
                data[rng.randrange(len(data))] = rng.randrange(256)
    return data


def main():
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (MEMORY_LIMIT, MEMORY_LIMIT))
    warnings.simplefilter("ignore")
    rng, copies, refused = random.Random(int(sys.argv[1])), int(sys.argv[2]), 0
    for name, options in json.load(sys.stdin):
        whole, copy = Path(name).read_bytes(), Path(name).with_name(f"damaged-{Path(name).name}")
        for _ in range(copies):
            copy.write_bytes(damaged(whole, rng))
            try:
                ferrot.read(copy, **options)
            except ValueError:
                refused += 1
        copy.unlink()
    print(refused)


if __name__ == "__main__":
    main()
