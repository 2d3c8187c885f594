"""A mesh kept as two bare tables, as TOSCA's .vert and .tri files are."""

from pathlib import Path

import numpy as np
from jaxtyping import Real

from syncdiff_jax.io.meshes.arrays import MeshArrays, checked
from syncdiff_jax.io.meshes.lines import line_blocks, vertex_table
from syncdiff_jax.io.reading import naming, read_bytes


def read_vert_and_tri(path: Path, data: bytes) -> MeshArrays:
    """`path` is either file, and `data` its content."""
    given_vertices = path.suffix.lower() == ".vert"
    suffix = ".tri" if given_vertices else ".vert"
    spellings = [path.with_suffix(spelling) for spelling in (suffix, suffix.upper(), suffix.title())]
    partner = next(filter(Path.exists, spellings), spellings[0])

    def read_vertices(content: bytes) -> np.ndarray:
        return vertex_table(line_blocks(content))[:, :3]

    with naming(f"its partner {partner.name}"):
        other = (_read_triangles if given_vertices else read_vertices)(read_bytes(partner))
    if given_vertices:
        return build_one_based(read_vertices(data), other)
    return build_one_based(other, _read_triangles(data))


def _read_triangles(data: bytes) -> Real[np.ndarray, "f 3"]:
    blocks = [np.empty(0)]
    for lines in line_blocks(data):
        corners, sizes = lines.numbers()
        if (sizes != 3).any():
            raise lines.error(np.argmax(sizes != 3), "a triangle needs 3 indices; is the file cut short?")
        blocks.append(corners)
    return np.concatenate(blocks).reshape(-1, 3)


def build_one_based(
    vertices: Real[np.ndarray, "n 3"], faces: Real[np.ndarray, "f size"] | None
) -> MeshArrays:
    # Tables written from Python count from 0, which shows when the whole range is used.
    from_zero = faces is not None and faces.size and faces.min() == 0 and faces.max() == len(vertices) - 1
    return checked(vertices, faces, first_index=0 if from_zero else 1)
