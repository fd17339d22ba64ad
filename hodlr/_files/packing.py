"""Files of any format that gzip, bzip2 or xz has compressed."""

import importlib
import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from hodlr._files.atomic import PathLike
from hodlr._files.guards import claim

# Python can be built without some of these modules, so each is imported on need.
_SIGNATURES = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)", "lzma": rb"\xfd7zXZ\0"}
_CHUNK = 1 << 24


def peek(stream: IO[bytes], count: int) -> bytes:
    """Return the next bytes of `stream`, and stay where it is."""
    start = stream.tell()
    content = stream.read(count)
    stream.seek(start)
    return content


def stream_size(stream: IO[bytes]) -> int:
    """Return the length of `stream`, and stay where it is."""
    start, size = stream.tell(), stream.seek(0, os.SEEK_END)
    stream.seek(start)
    return size


@contextmanager
def unpacked(path: PathLike) -> Iterator[IO[bytes]]:
    """Yield the content of a file as a seekable stream, in memory if it was compressed."""
    with open(os.fspath(path), "rb") as file:
        start = peek(file, 16)
        module = next((key for key, mark in _SIGNATURES.items() if re.match(mark, start)), None)
        if module is None:
            yield file
            return
        with importlib.import_module(module).open(file) as source, io.BytesIO() as content:
            while chunk := source.read(_CHUNK):
                claim(content.tell() + len(chunk), "Unpacking this much")
                content.write(chunk)
            content.seek(0)
            yield content
