"""What every reader does about damaged files and the sizes that they claim."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse

from hodlr._files.atomic import PathLike
from hodlr._runtime.aliases import Array, Sparse
from hodlr._runtime.memory import require_memory


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Name `path` in the errors of a reader, and turn a parser's own into `ValueError`."""
    name = os.fspath(path)
    try:
        yield
    except MemoryError as error:
        raise MemoryError(f"{name}: {str(error) or 'It does not fit in memory.'}") from None
    except ImportError as error:
        raise ImportError(f"{name}: {error}") from None
    except Exception as error:
        # Parsers of damaged binary data raise nearly every type there is.
        if isinstance(error, OSError) and error.filename is not None:
            raise
        if type(error) is ValueError:
            raise ValueError(f"{name}: {error}") from None
        raise ValueError(f"{name}: The file is truncated or damaged ({error}).") from error


def claim(nbytes: float, what: str) -> None:
    """Raise `MemoryError` unless the `nbytes` that a header claims can be allocated."""
    require_memory(nbytes, what, "If that size is not meant, the file's header is damaged.")


def claim_sparse(shape: tuple[int, ...], entries: int) -> None:
    """Check that a sparse matrix, with its row and column pointers, can be built."""
    if len(shape) != 2 or min(*shape, entries) < 0:
        raise ValueError(f"A matrix cannot have shape {shape} and {entries} entries.")
    claim(
        8 * sum(shape) + 32 * entries,
        f"A sparse {shape[0]} × {shape[1]} matrix with {entries} entries",
    )


def compressed(data: Array, indices: Array, pointers: Array, shape: Any, kind: str) -> Sparse:
    """Return a ``csr``, ``csc`` or ``bsr`` matrix whose indices compiled code can trust."""
    claim_sparse(shape, data.size)
    if indices.dtype.kind not in "iu" or pointers.dtype.kind not in "iu":
        raise ValueError("The indices of the sparse matrix are not integers.")
    indices, pointers = indices.astype(np.int64), pointers.astype(np.int64)
    # SciPy's own check skips this when the last pointer is not positive.
    if (pointers < 0).any() or (np.diff(pointers) < 0).any():
        raise ValueError("The index pointers of the sparse matrix do not increase.")
    matrix = getattr(scipy.sparse, f"{kind}_array")((data, indices, pointers), shape)
    matrix.check_format(full_check=True)
    return matrix
