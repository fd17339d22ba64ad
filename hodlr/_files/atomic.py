"""Output that is either complete or absent."""

import errno
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]


def _open_beside(path: PathLike) -> tuple[BinaryIO, Path, Path]:
    """Return a new file in the folder of `path`, its name, and the name that it will take."""
    target = Path(os.path.realpath(path))
    try:
        if target.is_dir():
            raise OSError(errno.EISDIR, "It is a folder")
        if target.exists() and not target.is_file():
            raise OSError(errno.EINVAL, "It is not a regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError(errno.EACCES, "It is read-only")
        if not target.parent.is_dir():
            raise OSError(errno.ENOENT, "Its folder does not exist")
        temporary = target.with_name(f".hodlr-{secrets.token_hex(8)}.tmp")
        return temporary.open("x+b"), temporary, target
    except OSError as error:
        raise OSError(error.errno, f"Cannot write ({error.strerror})", os.fspath(path)) from None


def check_writable(path: PathLike) -> None:
    """Raise the `OSError` that `replacing` would, and leave nothing behind."""
    stream, temporary, _ = _open_beside(path)
    stream.close()
    temporary.unlink()


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a stream whose content replaces `path` if the block ends without an error."""
    stream, temporary, target = _open_beside(path)
    try:
        with stream:
            with suppress(OSError):
                temporary.chmod(stat.S_IMODE(target.stat().st_mode))
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
