"""A file's content, out of any archive: an array or text."""

import codecs
import contextlib
import gzip
import io
import math
import tokenize
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np

from ..._numerics.types import Array
from ..series import MOST_SAMPLES, check_length

_PIECE = 2**18  # characters
_LONGEST_PREAMBLE = 100_000
_DATA_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".lvm", ".npy", ".gz", ".asc", ".prn"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def load(path: Path) -> Array | list[str]:
    """The array or the text in `path`. The content decides which, not the file's name."""
    try:
        with contextlib.ExitStack() as stack:
            stream: Any = stack.enter_context(path.open("rb"))
            for _ in range(3):
                magic = stream.read(6)
                stream.seek(0)
                if magic.startswith(b"\x1f\x8b"):
                    stream = stack.enter_context(gzip.open(stream))
                elif magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
                    archive = stack.enter_context(zipfile.ZipFile(stream))
                    stream = stack.enter_context(archive.open(_only_member(archive)))
                else:
                    return _array(stream) if magic == b"\x93NUMPY" else _text(stream)
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"the archive is damaged or cannot be unpacked ({error})") from error
    raise ValueError("archives are nested more than two deep; unpack the record first")


def _only_member(archive: zipfile.ZipFile) -> str:
    paths = [PurePosixPath(item.filename) for item in archive.infolist() if not item.is_dir()]
    if any(str(path) in ("[Content_Types].xml", "mimetype") for path in paths):
        raise ValueError("this is a spreadsheet or other office document; save it as CSV")
    paths = [p for p in paths if not any(part.startswith((".", "__MACOSX")) for part in p.parts)]
    likely = [p for p in paths if p.suffix.lower() in _DATA_SUFFIXES and p.stem.lower() != "readme"]
    chosen = likely or paths
    if len(chosen) != 1:
        names = ", ".join(map(str, chosen)) or "none"
        raise ValueError(
            f"the archive must hold one record, but has: {names}; unpack the one to read"
        )
    return str(chosen[0])


def _array(stream: IO[bytes]) -> Array:
    """Check the header before any data is read."""
    formats = np.lib.format
    try:
        first = formats.read_magic(stream) == (1, 0)
        read_header = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    except (ValueError, SyntaxError, tokenize.TokenError) as error:
        raise ValueError(f"the .npy header is damaged ({error})") from error
    if dtype.hasobject:
        raise ValueError("the array holds pickled Python objects, which are never loaded")
    check_length(max(shape, default=0))
    if math.prod(shape) * dtype.itemsize > 80 * MOST_SAMPLES:
        raise ValueError(
            f"the array of shape {shape} is over 8 GB; save up to 1e8 samples of one channel"
        )
    stream.seek(0)
    try:
        return formats.read_array(stream, allow_pickle=False)
    except ValueError as error:
        raise ValueError(f"the .npy data is cut short or damaged ({error})") from error


def _text(stream: IO[bytes]) -> list[str]:
    """The text in pieces of whole lines. It is counted as it comes, so a huge file is not held."""
    head = stream.read(2000)
    stream.seek(0)
    wide = _wide_encoding(head)
    if wide is None and b"\x00" in head.rstrip(b"\x00"):
        raise ValueError("it is a binary file, not text, .npy, .zip or .gz; export it as CSV")
    if head.startswith(codecs.BOM_UTF8):
        stream.read(len(codecs.BOM_UTF8))
    pieces, lines = [], 0
    # Latin-1 takes any bytes, so a piece that is not plain ASCII can be decoded again.
    with io.TextIOWrapper(stream, wide or "latin-1") as text:
        try:
            while piece := text.read(_PIECE):
                piece += text.readline(_PIECE)
                breaks = count_breaks(piece)
                if len(piece) >= _PIECE and (breaks < 4 or len(piece) == 2 * _PIECE):
                    raise ValueError("its lines are too long for a table with one sample in a row")
                lines += breaks
                check_length(lines - _LONGEST_PREAMBLE)
                pieces.append(piece if wide or piece.isascii() else _decoded_again(piece))
        except UnicodeError as error:
            raise ValueError(f"its {wide} text is damaged after line {lines}") from error
    # Some programs end a file with padding, or with the DOS end-of-file mark.
    return [*pieces[:-1], "".join(pieces[-1:]).rstrip("\x00\x1a")]


def count_breaks(text: str) -> int:
    """The number of line breaks, several times faster than `str.count`."""
    return int(np.count_nonzero(np.frombuffer(text.encode(), np.uint8) == ord("\n")))


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, as told by a byte-order mark or by the zeros in every other byte."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return encoding
    return None


def _decoded_again(piece: str) -> str:
    for encoding in ("utf-8", "cp1252"):
        with contextlib.suppress(UnicodeDecodeError):
            return piece.encode("latin-1").decode(encoding)
    return piece
