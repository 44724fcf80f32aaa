"""Reads damaged copies of files, in a process of its own so that an abort or a hang is seen.

Its arguments are a seed and how many copies to make of each file, and its input is the files with their options.
"""

import json
import random
import sys
import warnings
from pathlib import Path

import ferrot

MEMORY_LIMIT = 6 << 30
# Sizes and counts that no file can honour.
EXTREMES = [b"\xff" * 8, b"\xff\xff\xff\x7f", b"\0" * 8, b"\0\0\0\x20", b"99999999999", b"-1", b"\n", b'"', b"nan"]


def damaged(data, rng):
    data = bytearray(data)
    # Headers and footers decide the most.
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
