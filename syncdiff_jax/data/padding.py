"""From operators to padded `Shape` pytrees, and the few sizes that they are padded to."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.core.shape import Shape
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.descriptors import descriptors
from syncdiff_jax.geometry.load import as_mesh
from syncdiff_jax.geometry.operators import EIGENPAIRS, Operators, compute_operators
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.geometry.sampling import Rows, Samples, rows_of

# The side of a TPU's matrix unit, and a multiple of every GPU's and CPU's tile.
TILE = 128
# Another bucket means another compilation, so it must save this share of the padded vertices.
_WORTH_A_BUCKET = 0.08
_PER_VERTEX = ("basis", "dual", "weight", "vertices", "gradient_x", "gradient_y", "mass")
_CONNECTIVITY = ("edges", "edge_weights", "faces")


def tile_up(size: int, tile: int = TILE) -> int:
    return -(-size // tile) * tile


def training_tile() -> int:
    """A CPU needs only whole vectors, and a step's cost is quadratic in the padding."""
    return 16 if jax.default_backend() == "cpu" else TILE


def bucket_sizes(
    sizes: Int[np.ndarray, " meshes"], most: int, tile: int = TILE
) -> Int[np.ndarray, " buckets"]:
    """At most `most` ascending padded sizes that hold all of `sizes`, chosen greedily for little padding."""
    candidates = np.unique([tile_up(int(size), tile) for size in sizes])

    def padded(buckets: np.ndarray) -> int:
        return int(buckets[np.searchsorted(buckets, sizes)].sum())

    buckets = candidates[-1:]
    while len(buckets) < most:
        best = min((np.union1d(buckets, [size]) for size in candidates), key=padded)
        if padded(best) > (1 - _WORTH_A_BUCKET) * padded(buckets):
            break
        buckets = best
    return buckets


def padded_pair_sizes(
    sizes: Int[np.ndarray, " meshes"], pairs: Int[np.ndarray, "pairs 2"]
) -> Int[np.ndarray, "2 meshes"]:
    """Each mesh's padded size as an X and as a Y. There are at most four combinations."""
    x_buckets = bucket_sizes(sizes[np.unique(pairs[:, 0])], 2, training_tile())
    y_buckets = bucket_sizes(sizes[np.unique(pairs[:, 1])], 4 // len(x_buckets), training_tile())
    return np.stack([b[np.searchsorted(b, sizes).clip(max=len(b) - 1)] for b in (x_buckets, y_buckets)])


def build_shape(
    operators: Operators,
    inputs: Float[np.ndarray, "n c"],
    *,
    size: int | None = None,
    k: int | None = None,
    samples: Samples | None = None,
    edges: int = 0,
) -> Shape:
    """A `Shape` of host arrays with `size` rows and k eigenpairs, on all vertices or on `samples`.

    `edges` is the number of rows for the mesh's edges and for its faces; 0 leaves both out.
    """
    rows = rows_of(operators, k, samples)
    return _shape_of(operators, rows, inputs[rows.indices], size or len(rows.indices), edges)


def padded_shape(
    shape: Prepared,
    inputs: str,
    size: int,
    *,
    rows: Rows | None = None,
    edges: int = 0,
    log_shifts: Float[np.ndarray, " j"] | None = None,
) -> Shape:
    """`build_shape` for a prepared mesh and its extras: whole, or on some of its `rows`."""
    rows = rows or shape.rows()
    built = _shape_of(shape.operators, rows, shape.descriptors(inputs, log_shifts, rows), size, edges)
    return built._replace(
        extras={name: _pad(at(rows.indices), size) for name, at in shape.extras.items()} or None
    )


def edge_rows(shapes: Sequence[Prepared]) -> int:
    """For each vertex. A closed surface has three edges and a few for each handle; a cloud's graph more."""
    return 4 if all(0 < shape.face_count < 2.5 * shape.size for shape in shapes) else 12


def _shape_of(operators: Operators, rows: Rows, inputs: np.ndarray, size: int, edges: int) -> Shape:
    arrays: dict[str, Any] = {name: _pad(getattr(rows, name), size) for name in _PER_VERTEX}
    arrays |= {name: _pad(getattr(operators, name), edges) for name in _CONNECTIVITY if edges}
    arrays |= {"eigenvalues": rows.eigenvalues, "inputs": _pad(inputs, size)}
    return Shape(**arrays)


def prepare_shape(
    mesh: Any, *, inputs: str = "wks", k: int = EIGENPAIRS, size: int | None = None, edges: int = 0
) -> Shape:
    """The `Shape` of a path, a trimesh object or `(vertices, faces)`, with a row for each vertex as it is.

    Nothing is repaired or cached.

    Args:
        inputs: a value of the config's `model.inputs`.
        size: pads to this many rows.
        edges: rows to hold the mesh's edges, about three for each vertex. Backward Euler needs them.
    """
    name, loaded = mesh if isinstance(mesh, str | os.PathLike) else "mesh", as_mesh(mesh, "mesh")
    try:
        operators = compute_operators(loaded, k)
        return build_shape(operators, descriptors(operators, inputs), size=size, edges=edges)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from error


def stack_shapes(shapes: Sequence[Shape], size: int | None = None) -> Shape:
    """A batch for `vmap`, with `size` rows in each shape.

    By default the rows are rounded up to one of four sizes in each octave, so that a loop over meshes of like
    size compiles once or twice. Several shapes of one size keep it, as does one that is padded or sampled.
    """
    if len(counts := {len(shape.eigenvalues) for shape in shapes}) > 1:
        raise ValueError(f"the shapes of a batch need one number of eigenpairs, not {sorted(counts)}")
    most = max(len(shape.weight) for shape in shapes)
    is_fixed = all(len(s.weight) == most for s in shapes) and (
        len(shapes) > 1 or np.any(shapes[0].weight != 1)
    )
    size = size or (most if is_fixed else tile_up(most, 2 ** max(most.bit_length() - 3, 0)))
    links = max(0 if shape.edges is None else len(shape.edges) for shape in shapes)
    links = size * (4 if links <= 4 * size else tile_up(-(-links // size), 12))

    def padded(shape: Shape) -> Shape:
        rows = dict.fromkeys(Shape._fields, size) | dict.fromkeys(_CONNECTIVITY, links)
        rows["eigenvalues"] = len(shape.eigenvalues)
        return Shape(
            *(jax.tree.map(partial(_pad, rows=n), a) for a, n in zip(shape, rows.values(), strict=True))
        )

    return stacked([padded(shape) for shape in shapes])


def stacked(shapes: Sequence[Shape]) -> Shape:
    """Of shapes that are padded alike."""
    return jax.tree.map(lambda *leaves: np.stack(leaves) if leaves[1:] else leaves[0][None], *shapes)


def _pad(array: np.ndarray, rows: int) -> np.ndarray:
    if len(array) == rows:
        return array
    if len(array) > rows:
        raise ValueError(f"{len(array)} vertices or edges do not fit in {rows} rows")
    padded = np.zeros((rows, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    return padded
