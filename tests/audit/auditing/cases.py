"""What a case is, and how a number becomes one."""

import hashlib
import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from auditing import families

#: Each block of so many numbers has its own families, so that a new block renumbers nothing.
BLOCK = 1_000_000
DEFAULT_TOL = 1e-12
_FAMILIES = {}


class Truth(NamedTuple):
    #: None if there is no unique (or no stabilizing) solution.
    x: np.ndarray | None
    #: The relative change of `x` when each entry of the data changes by a relative eps.
    sensitivity: float = np.inf
    #: A bound on the relative error of `x`.
    uncertainty: float = 1e-15
    #: Whether `x` is not what was asked for, but the best that there is.
    needs_warning: bool = False


class NoTruthError(Exception):
    """The truth could not be verified, so the case proves nothing."""


class UnavailableError(Exception):
    """The release under test lacks the function or keyword."""


@dataclass
class Case:
    description: str
    #: The arrays that determine the truth, by name. Their hash is its key in the cache.
    data: dict
    truth: Callable[[], Truth]
    #: Builds the library's inputs, as a list.
    inputs: Callable[[], list]
    #: Maps the inputs and `full_output` to the answer and its error estimate, which may be None.
    run: Callable[[list, bool], tuple]
    options: dict = field(default_factory=dict)

    @property
    def size(self):
        return max(max(getattr(value, "shape", ()), default=0) for value in self.data.values())

    def key(self):
        digest = hashlib.sha256()
        for name, value in sorted(self.data.items()):
            for array in map(np.asarray, value if isinstance(value, tuple) else [value]):
                digest.update(f"{name} {array.shape} {array.dtype}".encode())
                digest.update(array.tobytes())
        return digest.hexdigest()[:24]


def family(weight, block=0):
    """Register a function from a random generator to a `Case`, under the function's name."""

    def register(generate):
        _FAMILIES[generate.__name__] = block, weight, generate
        return generate

    return register


@cache
def kinds(block):
    """Return the names of a block's families, and the upper ends of their shares of [0, 1)."""
    for module in pkgutil.iter_modules(families.__path__):
        importlib.import_module(f"{families.__name__}.{module.name}")
    names = sorted(name for name, entry in _FAMILIES.items() if entry[0] == block)
    if not names:
        raise ValueError(f"No family has the numbers from {block * BLOCK} on.")
    ends = np.cumsum([_FAMILIES[name][1] for name in names])
    return names, ends / ends[-1]


def kind_of(number):
    names, ends = kinds(number // BLOCK)
    # Steps of the golden ratio give every family its share of any run of numbers.
    return names[np.searchsorted(ends, number * 0.6180339887498949 % 1, side="right")]


def case_of(number):
    kind = kind_of(number)
    return _FAMILIES[kind][2](np.random.default_rng(number))


def relative(difference, x):
    """Return the ratio of the Frobenius norms, at any scale."""
    top, bottom = abs(difference).max(), abs(x).max()
    if top == 0:
        return 0.0
    if bottom == 0 or not np.isfinite(top):
        return np.inf
    ratio = np.linalg.norm(abs(difference) / top) / np.linalg.norm(abs(x) / bottom)
    return float(top) / float(bottom) * float(ratio)
