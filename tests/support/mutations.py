"""Seeded damage to files."""

import numpy as np

TOKENS = [b",", b";", b"\t", b"\n", b'"', b"-", b".", b"e999", b"9" * 13, b"\0", b"\xff" * 4, b"i"]


def mutants(content, count, seed=0):
    """Yield copies of `content` that are cut short, or have bytes changed, added or dropped."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        data = bytearray(content)
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(data) + 1)
            match rng.integers(8):
                case 0:
                    del data[at:]
                case 1:
                    del data[at : at + rng.integers(1, 9)]
                case 2 | 3:
                    data[at:at] = TOKENS[rng.integers(len(TOKENS))]
                case _:
                    data[at : at + 1] = bytes([rng.integers(256)])
        yield bytes(data)
