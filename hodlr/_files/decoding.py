"""From the bytes of a text file to its lines."""

import codecs
import gzip
import re
from pathlib import Path

from hodlr._files.guards import claim

GZIP_MAGIC = b"\x1f\x8b"
_CHUNK = 1 << 24
# The text, its lines and their numbers exist side by side.
_COPIES = 8
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\u200b": ""}


def _content(path: Path) -> bytes:
    with path.open("rb") as stream:
        is_packed = stream.read(2) == GZIP_MAGIC
    chunks: list[bytes] = []
    size = 0
    with gzip.open(path) if is_packed else path.open("rb") as source:
        while chunk := source.read(_CHUNK):
            size += len(chunk)
            claim(_COPIES * size, "Reading this much text")
            chunks.append(chunk)
    return b"".join(chunks)


def _decode(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding)
    even, odd = content[0:200:2], content[1:200:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and 0 not in others:
            return content.decode(encoding)
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        # Numbers are the same in all code pages; only a title can come out wrong.
        return content.decode("cp1252", errors="replace")


def read_lines(path: Path) -> list[str]:
    """Return the lines of a text file, gzipped or not, in any usual encoding."""
    text = _decode(_content(path)).rstrip("\x1a")
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise ValueError(
            "This is neither text nor a known binary format (.npy, .npz or MATLAB .mat)."
        )
    if not text.isascii():
        for fancy, plain in _PLAIN.items():
            text = text.replace(fancy, plain)
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
