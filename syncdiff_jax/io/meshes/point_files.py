"""Point clouds as tables of text or as NumPy arrays."""

import re

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.meshes.arrays import MeshArrays, checked
from syncdiff_jax.io.reading import npy_array
from syncdiff_jax.io.tables import read_table

# What pandas, R and spreadsheets call columns that were given no name.
_UNNAMED = re.compile(r"((v|x|var|col|column|dim|field|unnamed:)[\s_]*)?\d*|id|index", re.IGNORECASE)


def read_xyz(data: bytes) -> MeshArrays:
    return checked(read_table(data).points())


def read_csv(data: bytes) -> MeshArrays:
    """Any measurements may come as CSV, so a header must not name the columns as something else."""
    table = read_table(data)
    if table.named_axes() is None and not all(map(_UNNAMED.fullmatch, table.names)):
        raise InputError(f"its header names no columns x, y and z: {', '.join(table.names)[:80]}")
    return checked(table.points())


def read_npy(data: bytes) -> MeshArrays:
    array = np.squeeze(npy_array(data))
    if array.dtype.names and set("xyz") <= set(array.dtype.names):
        array = np.stack([array[axis] for axis in "xyz"], axis=-1)
    array = np.atleast_2d(array)
    # Further columns are normals or colours. With 4 or 5, nothing says which three are the position.
    if array.ndim == 2 and len(array) == 3 and array.shape[1] not in (3, 6, 9):
        array = array.T
    if array.dtype.kind not in "iuf" or array.ndim != 2 or array.shape[1] not in (3, 6, 9):
        raise InputError(
            f"holds an array of {array.dtype} of shape {array.shape}, not points of shape (n, 3)"
        )
    return checked(array[:, :3])
