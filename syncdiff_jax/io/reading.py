"""A file's bytes, text, JSON or arrays, within limits and with errors that name the cause."""

import io
import json
import math
import os
import re
import stat
import threading
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from syncdiff_jax.errors import InputError

MAX_FILE_BYTES = 2**31
# What a file may unpack to or describe: about six million vertices with their triangles.
MAX_UNPACKED_BYTES = 2**29
MAX_JSON_BYTES = 2**24
_BLOCK_LETTERS = 2**20
WINDOWS_NAN = re.compile(r"1\.#(?:IND|[QS]NAN|INF)\d*|nan\(\w*\)")
_LINE_END = re.compile(r"[^\\\s][ \t]*+\n")
_FILTERS_LOCK = threading.Lock()


@contextmanager
def naming(name: str | os.PathLike[str]) -> Iterator[None]:
    """Puts `name` in front of any InputError raised in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except MemoryError:
        raise InputError(f"{name}: is too large for the memory that is free") from None


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    check_file(path, limit)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if data.isspace():
        raise InputError("the file is empty")
    return data


def check_file(path: Path, limit: int = MAX_FILE_BYTES) -> None:
    """Says why a path holds nothing to read, without reading it all."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError("is a folder, not a file")
        if not stat.S_ISREG(status.st_mode):
            raise InputError("is not a regular file")
        with path.open("rb") as stream:
            start = stream.read(64)
    except FileNotFoundError:
        raise InputError("no such file") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if status.st_size > limit:
        raise InputError(f"is larger than the limit of {size_text(limit)}")
    if not start:
        raise InputError("the file is empty")
    if start.startswith(b"version https://git-lfs"):
        raise InputError("is a Git LFS pointer, not the file itself; run `git lfs pull`")


def size_text(size: int) -> str:
    return f"{size / 2**30:g} GiB" if size >= 2**30 else f"{size / 2**20:g} MiB"


def read_json(path: Path) -> dict[str, Any]:
    """One of our own JSON files. Errors name it."""
    with naming(path):
        return parse_json(decode(read_bytes(path, MAX_JSON_BYTES)))


def parse_json(text: str) -> dict[str, Any]:
    with damage_as_error("a JSON object"):
        return {**json.loads(text)}


def read_npz(path: Path) -> dict[str, np.ndarray]:
    """All arrays of an `.npz` file. Errors name it."""
    with naming(path):
        check_file(path)
        with damage_as_error("an .npz file"), zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            check_unpacked(sum(member.file_size for member in members), MAX_FILE_BYTES)
            arrays = {}
            for member in members:
                with archive.open(member) as stream:
                    # With a size, no more is unpacked than the archive has declared.
                    data = stream.read(member.file_size)
                arrays[member.filename.removesuffix(".npy")] = npy_array(data).copy()
            return arrays


def npy_array(data: bytes) -> np.ndarray:
    """A view of an `.npy` file's array: `np.load` would allocate whatever its header claims."""
    stream, npy = io.BytesIO(data), np.lib.format
    try:
        with without_warnings():
            old = npy.read_magic(stream) == (1, 0)
            shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    except Exception:  # The header is a Python literal, and fails in many ways.
        raise InputError("is cut short, damaged or not a NumPy .npy file") from None
    if dtype.hasobject:
        raise InputError("holds pickled objects, which are not read; save a plain array of numbers")
    if min([*shape, dtype.itemsize - 1]) < 0 or math.prod(n or 1 for n in shape) > MAX_FILE_BYTES:
        raise InputError(f"is cut short or damaged: it promises an array of shape {shape}")
    if math.prod(shape) * dtype.itemsize > len(data) - stream.tell():
        raise InputError(f"is cut short: it does not hold the array of shape {shape} that it promises")
    return np.ndarray(shape, dtype, data, stream.tell(), order="F" if fortran else "C")


def opening(path: Path, size: int = 512) -> bytes:
    """The first bytes, or none if the file cannot be read."""
    try:
        if not path.is_file():  # Opening a pipe would wait for ever.
            return b""
        with path.open("rb") as stream:
            return stream.read(size)
    except OSError:
        return b""


def beside(path: Path, name: str) -> Path:
    """A file that the one at `path` refers to."""
    relative = name.replace("\\", "/")
    if re.match(r"/|[\w+.-]+:", relative) or ".." in relative.split("/") or "\0" in relative:
        raise InputError("is not a file in the mesh's own folder")
    return path.parent / relative


def check_unpacked(size: int, limit: int = MAX_UNPACKED_BYTES) -> None:
    """To be called with what a file claims, before anything of that size is made."""
    if size > limit:
        raise InputError(f"unpacks to more than the limit of {size_text(limit)}")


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
    """The text in runs of whole lines, since a large file's lines would take many times its size."""
    text, start = decode(data), 0
    while start < len(text):
        # A line that ends in a backslash goes on.
        cut = _LINE_END.search(text, start + _BLOCK_LETTERS)
        end = cut.end() if cut else len(text)
        yield text[start:end]
        start = end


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
    text = decode(data)
    if "<!ENTITY" in text:
        raise InputError("declares XML entities, which can expand without limit")
    return ElementTree.fromstring(text.lstrip())


def decode(data: bytes) -> str:
    """The text of a Unicode or Windows-1252 file, with "\\n" for every line end."""
    from bs4 import UnicodeDammit

    if not data:
        return ""
    text = UnicodeDammit(data, user_encodings=["utf-8", "windows-1252", "latin-1"]).unicode_markup or ""
    # DOS ends a file with Ctrl-Z, and files that were joined have marks in the middle.
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise InputError("holds binary data where text is expected; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


@contextmanager
def without_warnings() -> Iterator[None]:
    """One thread at a time, since the filters are the whole process's and would be left changed."""
    with _FILTERS_LOCK, warnings.catch_warnings(action="ignore"):
        yield
