"""Binary records that may hold lists, as PLY and OFF files have them."""

import struct
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int, Real

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.meshes.lines import spans


@dataclass(frozen=True)
class Field:
    """One value or, with `length_type`, a list. Types are `struct` codes with a byte order, like "<f"."""

    name: str
    value_type: str
    length_type: str | None = None


@dataclass(frozen=True, eq=False)
class Column:
    """A field's values over all the records, end to end, and how many each record has."""

    values: Real[np.ndarray, " values"]
    sizes: Int[np.ndarray, " records"]


def read_records(
    data: bytes, offset: int, count: int, fields: list[Field], what: str
) -> tuple[dict[str, Column], int]:
    """Returns the columns by name, and the offset after the last record."""
    if count == 0 or not fields:
        return {field.name: Column(np.empty(0), np.empty(0, np.int64)) for field in fields}, offset
    cut_short = InputError(f"is cut short: it does not hold the {count:,} {what} that its header promises")
    if count * sum(struct.calcsize(f.length_type or f.value_type) for f in fields) > len(data) - offset:
        raise cut_short
    try:
        return _read_alike(data, offset, count, fields) or _read_ragged(data, offset, count, fields)
    except struct.error:
        raise cut_short from None


def _walk(data: bytes, offset: int, count: int, fields: list[Field]) -> tuple[np.ndarray, int]:
    """The offset and length of each field of each record, and the offset after them."""
    steps = [(f.length_type and struct.Struct(f.length_type), struct.calcsize(f.value_type)) for f in fields]
    found: list[int] = []
    for _ in range(count):
        for length_reader, width in steps:
            length = 1
            if length_reader:
                (length,) = length_reader.unpack_from(data, offset)
                if not length >= 0 or length % 1:
                    raise InputError(f"is damaged: it has a list of length {length:g}")
                offset += length_reader.size
            found += offset, int(length)
            offset += int(length) * width
            if offset > len(data):
                raise struct.error
    return np.array(found).reshape(count, len(fields), 2), offset


def _read_alike(
    data: bytes, offset: int, count: int, fields: list[Field]
) -> tuple[dict[str, Column], int] | None:
    """Reads all the records at once, if their lists are as long as the first one's."""
    (layout,), first_end = _walk(data, offset, 1, fields)
    stride = first_end - offset
    if count * stride > len(data) - offset:
        return None
    columns = {}
    for field, (start, length) in zip(fields, layout.tolist(), strict=True):
        if field.length_type:
            length_start = start - struct.calcsize(field.length_type)
            if (np.ndarray(count, field.length_type, data, length_start, (stride,)) != length).any():
                return None
        strides = (stride, struct.calcsize(field.value_type))
        values = np.ndarray((count, length), field.value_type, data, start, strides)
        columns[field.name] = Column(_native(values).ravel(), np.broadcast_to(length, count))
    return columns, offset + count * stride


def _read_ragged(data: bytes, offset: int, count: int, fields: list[Field]) -> tuple[dict[str, Column], int]:
    layout, end = _walk(data, offset, count, fields)
    columns = {}
    for field, (first, sizes) in zip(fields, layout.transpose(1, 2, 0), strict=True):
        raw = np.frombuffer(data, np.uint8)[spans(first, sizes * struct.calcsize(field.value_type))]
        columns[field.name] = Column(_native(raw.view(field.value_type)), sizes)
    return columns, end


def _native(values: np.ndarray) -> np.ndarray:
    return values.astype(values.dtype.newbyteorder("="))
