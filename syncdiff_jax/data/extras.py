"""Per-vertex data of one's own, which follows a mesh's vertices through repair, sampling and padding."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Int

from syncdiff_jax.data.dataset import Entry
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.prepared import Prepared

# By name: from a mesh's name and its file's vertices and faces to a row for each of those vertices.
Extras = Mapping[str, Callable[[str, Mesh], Any]]


def with_extras(entries: Sequence[Entry], shapes: Sequence[Prepared], extras: Extras) -> tuple[Prepared, ...]:
    """A function is called once for each mesh, unless the memory budget cannot hold the result."""
    check_functions(extras)
    found = tuple(
        replace(
            shape, extras={key: partial(_at, key, read, entry.name, shape) for key, read in extras.items()}
        )
        for entry, shape in zip(entries, shapes, strict=True)
    )
    check_alike(found)
    return found


def check_functions(extras: Any) -> None:
    if not isinstance(extras, Mapping) or not all(
        isinstance(k, str) and callable(f) for k, f in extras.items()
    ):
        raise InputError(
            f"extras must be a dictionary of the form {{name: function(name, mesh)}}, not {extras!r}"
        )


def check_alike(shapes: Sequence[Prepared]) -> None:
    """Reads every mesh's extras, so that a fault does not wait for the step that meets it."""
    first = first_rows(shapes[0])
    for shape in shapes[1:]:
        for key, row in first_rows(shape).items():
            if (row.shape, row.dtype) != (first[key].shape, first[key].dtype):
                raise InputError(
                    f"{shape.name}: extras[{key!r}] has rows of {row.dtype} and size {row.shape[1:]}, "
                    f"but {shapes[0].name} has {first[key].dtype} and {first[key].shape[1:]}"
                )


def first_rows(shape: Prepared) -> dict[str, np.ndarray]:
    return {key: at(np.arange(1)) for key, at in shape.extras.items()}


def _at(
    key: str, read: Callable[..., Any], name: str, shape: Prepared, rows: Int[np.ndarray, " m"]
) -> np.ndarray:
    def compute() -> np.ndarray:
        values, where = (
            np.asarray(read(name, shape.read_surface().original)),
            f"{shape.name}: extras[{key!r}]",
        )
        if values.dtype.kind not in "biuf" or values.shape[:1] != (shape.file_size,):
            raise InputError(
                f"{where} must have a row of numbers for each of the file's {shape.file_size:,} vertices, "
                f"and is an array of {values.dtype} and size {values.shape}"
            )
        kept = values[shape.to_file]
        with np.errstate(over="ignore"):
            narrow = kept.astype({"b": bool, "f": np.float32}.get(values.dtype.kind, np.int32))
        is_sound = np.isfinite(narrow) if values.dtype.kind == "f" else narrow == kept
        if not is_sound.all():
            vertex = shape.to_file[np.argwhere(~is_sound)[0, 0]]
            raise InputError(f"{where} is NaN, infinite or too large for 32 bits at vertex {vertex}")
        return narrow

    return shape.kept((shape.name, key, id(read)), compute)[rows]
