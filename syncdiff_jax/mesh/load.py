"""A checked `Mesh` from a file or from a caller's objects."""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.formats.gltf import read_gltf
from syncdiff_jax.formats.mat import read_mat
from syncdiff_jax.formats.obj import read_obj
from syncdiff_jax.formats.off import read_off
from syncdiff_jax.formats.ply import read_ply
from syncdiff_jax.formats.reading import naming, read_bytes
from syncdiff_jax.formats.stl import read_stl
from syncdiff_jax.formats.tables import read_vert_and_tri, read_xyz
from syncdiff_jax.mesh.polygons import build_mesh
from syncdiff_jax.mesh.types import Mesh

_READERS = {
    ".off": read_off,
    ".obj": read_obj,
    ".ply": read_ply,
    ".stl": read_stl,
    ".mat": read_mat,
    ".xyz": read_xyz,
}
_READERS_OF_SEVERAL_FILES = {
    ".glb": read_gltf,
    ".gltf": read_gltf,
    ".vert": read_vert_and_tri,
    ".tri": read_vert_and_tri,
}
# A .tri file is left out so that a folder lists each .vert/.tri pair once.
MESH_SUFFIXES = tuple(suffix for suffix in (*_READERS, *_READERS_OF_SEVERAL_FILES) if suffix != ".tri")


def load_mesh(path: str | os.PathLike[str]) -> Mesh:
    """Reads a mesh or point cloud, keeping the file's own vertex order and count."""
    path = Path(path)
    suffix = path.suffix.lower()
    with naming(path):
        if suffix in _READERS:
            return _READERS[suffix](read_bytes(path))
        if suffix in _READERS_OF_SEVERAL_FILES:
            return _READERS_OF_SEVERAL_FILES[suffix](path, read_bytes(path))
        if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file can raise)
            read_bytes(path)  # That it is missing or a folder says more than its suffix does.
        raise InputError(f"is not a mesh file: expected one of {', '.join(MESH_SUFFIXES)}")


def as_mesh(source: Any, name: str) -> Mesh:
    """A mesh from a path, a `Mesh`, a trimesh object or `(vertices, faces)`. Errors call it `name`."""
    if isinstance(source, str | os.PathLike):
        return load_mesh(source)
    with naming(name):
        # Whoever holds a scene has imported trimesh already.
        if "trimesh" in sys.modules and isinstance(source, sys.modules["trimesh"].Scene):
            return _from_scene(source)
        if hasattr(source, "vertices"):
            return _from_arrays(source.vertices, getattr(source, "faces", None))
        if isinstance(source, tuple | list) and len(source) == 2:
            return _from_arrays(*source)
        raise InputError(
            f"expected a path, a trimesh object or (vertices, faces), not {type(source).__name__}"
        )


def _from_scene(scene: Any) -> Mesh:
    import trimesh

    parts = [part for part in scene.dump() if isinstance(part, trimesh.Trimesh | trimesh.PointCloud)]
    meshes = [
        _from_arrays(part.vertices, getattr(part, "faces", None)) for part in parts if len(part.vertices)
    ]
    if not meshes:
        raise InputError("the scene holds no mesh")
    offsets = np.cumsum([0] + [len(mesh.vertices) for mesh in meshes[:-1]])
    faces = [mesh.faces + offset for mesh, offset in zip(meshes, offsets, strict=True)]
    return Mesh(np.concatenate([mesh.vertices for mesh in meshes]), np.concatenate(faces))


def _from_arrays(vertices: Any, faces: Any) -> Mesh:
    points = _numbers(vertices, "vertices")
    if points.ndim != 2 or points.shape[1] != 3:
        raise InputError(f"vertices must have the shape (n, 3), not {points.shape}")
    if faces is None:
        return build_mesh(points)
    if isinstance(faces, list | tuple) and all(hasattr(face, "__len__") for face in faces):
        sizes = np.array([len(face) for face in faces], np.int64)
        corners = _numbers([corner for face in faces for corner in face], "faces")
        if corners.ndim != 1 or (sizes < 3).any():
            raise InputError("each face must be a list of 3 or more vertex indices")
        return build_mesh(points, corners, sizes)
    corners = _numbers(faces, "faces")
    # (3, f) is a common layout elsewhere, and would pass for three huge polygons.
    if corners.size and (corners.ndim != 2 or corners.shape[1] < 3 or corners.shape[1] > len(points)):
        raise InputError(
            f"faces must have the shape (f, 3), or more columns for polygons, not {corners.shape}"
        )
    return build_mesh(points, corners)


def _numbers(values: Any, what: str) -> np.ndarray:
    try:
        array = np.array(values)
    except (TypeError, ValueError, RuntimeError):
        array = np.array(None)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{what} must be an array of numbers")
    return array
