"""A file's bytes and text, whatever its encoding and line ends."""

import codecs
import json
import os
import re
import stat
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from syncdiff_jax.errors import InputError

MAX_FILE_BYTES = 2**31
# What a file may unpack to or describe: about six million vertices with their triangles.
MAX_UNPACKED_BYTES = 2**29
_BLOCK_BYTES = 2**20
WINDOWS_NAN = re.compile(r"1\.#(?:IND|[QS]NAN|INF)\d*|nan\(\w*\)")
_LINE_END = re.compile(rb"[^\\\s][ \t\r]*\n")

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_FILTERS_LOCK = threading.Lock()


@contextmanager
def naming(name: str | os.PathLike[str]) -> Iterator[None]:
    """Puts `name` in front of any InputError raised in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def read_bytes(path: Path) -> bytes:
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError("is a folder, not a file")
        if not stat.S_ISREG(status.st_mode):
            raise InputError("is not a regular file")
        if status.st_size > MAX_FILE_BYTES:
            raise InputError(f"is larger than the limit of {MAX_FILE_BYTES // 2**30} GiB")
        data = path.read_bytes()
    except FileNotFoundError:
        raise InputError("no such file") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if not data or data.isspace():
        raise InputError("the file is empty")
    if data.startswith(b"version https://git-lfs"):
        raise InputError("is a Git LFS pointer, not the file itself; run `git lfs pull`")
    return data


def opening(path: Path, size: int = 512) -> bytes:
    """The first bytes, or none if the file cannot be read."""
    try:
        if not path.is_file():  # Opening a pipe would wait for ever.
            return b""
        with path.open("rb") as stream:
            return stream.read(size)
    except OSError:
        return b""


def read_beside(path: Path, name: str) -> bytes:
    """A file that the one at `path` refers to."""
    relative = name.replace("\\", "/")
    if re.match(r"/|[\w+.-]+:", relative) or ".." in relative.split("/") or "\0" in relative:
        raise InputError("is not a file in the mesh's own folder")
    return read_bytes(path.parent / relative)


def check_unpacked(size: int) -> None:
    """To be called with what a file claims, before anything of that size is made."""
    if size > MAX_UNPACKED_BYTES:
        raise InputError(f"unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**20} MiB")


@contextmanager
def damage_as_error(kind: str) -> Iterator[None]:
    """For formats that describe themselves, where any part may be missing or of the wrong kind."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:
        if _ends_early(error):
            raise InputError("is cut short") from error
        where = f" in line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
        raise InputError(f"is damaged{where}, or is not {kind}") from error


def _ends_early(error: Exception) -> bool:
    if isinstance(error, json.JSONDecodeError):
        is_last_word = error.pos > 0 and re.fullmatch(r"[\w.+-]*\s*", error.doc[error.pos :]) is not None
        return error.msg.startswith("Unterminated") or (is_last_word and error.msg != "Extra data")
    if isinstance(error, ElementTree.ParseError):
        return str(error).startswith(("no element found", "unclosed token"))
    return isinstance(error, EOFError)


def text_blocks(data: bytes) -> Iterator[str]:
    """The text in runs of whole lines, so that a large file is never in memory twice."""
    data, start = narrow(data), 0
    while start < len(data):
        # A line that ends in a backslash goes on.
        cut = _LINE_END.search(data, start + _BLOCK_BYTES)
        end = cut.end() if cut else len(data)
        yield decode(data[start:end])
        start = end


def narrow(data: bytes) -> bytes:
    """A file that is text, or starts as text, in an encoding and with line ends that ASCII patterns match."""
    if _wide_encoding(data) or (b"\n" not in data and b"\0" not in data):
        return decode(data).encode()
    return data.removeprefix(codecs.BOM_UTF8)


def parse_words(words: Sequence[str] | Sequence[bytes]) -> np.ndarray:
    """The numbers that these words spell, with decimal points or commas."""
    try:
        return np.fromiter(map(float, words), np.float64, len(words))
    except ValueError:
        return np.array([_number(w if isinstance(w, str) else w.decode("latin-1")) for w in words])


def _number(word: str) -> float:
    try:
        return float(WINDOWS_NAN.sub("nan", word).rstrip(",").replace(",", "."))
    except ValueError:
        raise InputError(f"{word[:30]!r} is not a number") from None


def parse_xml(data: bytes) -> ElementTree.Element:
    data = narrow(data)
    if b"<!ENTITY" in data:
        raise InputError("declares XML entities, which can expand without limit")
    # Editors save in another encoding than the file declares, and only names could suffer from this one.
    return ElementTree.fromstring(data.lstrip(), ElementTree.XMLParser(encoding="iso-8859-1"))


def decode(data: bytes, *, guess_code_page: bool = False) -> str:
    """The text, with "\\n" for every line end.

    Numbers read the same in every legacy code page, so it is only worth guessing for names.
    """
    if encoding := _wide_encoding(data):
        text = data.decode(encoding, errors="replace")
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text = data.decode(_code_page(data) if guess_code_page else "cp1252", errors="replace")
    # DOS ends a file with Ctrl-Z, and files that were joined have marks in the middle.
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise InputError("holds binary data where text is expected")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 and even.count(0) < len(even) / 10:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and odd.count(0) < len(odd) / 10:
        return "utf-16-be"
    return None


def _code_page(data: bytes) -> str:
    # Detectors are unreliable on a few scattered accents, which are most often Western European.
    if not re.search(rb"[\x80-\xff]{3}|(?:[\x80-\xff].){3}", data):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(data).best()
    return best.encoding if best else "cp1252"


@contextmanager
def without_warnings() -> Iterator[None]:
    """One thread at a time, since the filters are the whole process's and would be left changed."""
    with _FILTERS_LOCK, warnings.catch_warnings(action="ignore"):
        yield
