"""A checked `Mesh` from a file or from a caller's objects."""

import os
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, UInt8

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.groups import group_rows
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.polygons import triangulate
from syncdiff_jax.io.frames import Space
from syncdiff_jax.io.meshes.arrays import MeshArrays, checked
from syncdiff_jax.io.meshes.obj import replace_vertices
from syncdiff_jax.io.meshes.readers import read_mesh_arrays
from syncdiff_jax.io.meshes.volumes import Label
from syncdiff_jax.io.reading import naming, read_bytes


@dataclass(frozen=True, eq=False)
class MeshFile:
    """A mesh, with its file's vertex colours and the frame that 3D Slicer's `SPACE=` tag names."""

    mesh: Mesh
    colours: UInt8[np.ndarray, "n 3"] | None = None
    space: Space | None = None


def load_mesh(path: str | os.PathLike[str], *, label: Label = None) -> Mesh:
    """Reads a mesh or point cloud, keeping the file's own vertex order and count.

    Of a segmentation it gives the surface around `label`: a value, a segment's name, or `all`.
    """
    return load_mesh_file(path, label).mesh


def load_mesh_file(path: str | os.PathLike[str], label: Label = None) -> MeshFile:
    """As `load_mesh`, with what else the file says."""
    with naming(path):
        arrays = read_mesh_arrays(Path(path), label)
        with np.errstate(invalid="ignore"):  # A binary file may hold a signalling NaN.
            return MeshFile(_as_triangles(arrays), arrays.colours, arrays.space)


def obj_with_vertices(path: str | os.PathLike[str], vertices: Float[np.ndarray, "n 3"]) -> bytes:
    """An OBJ file with new positions: its polygons, UVs, groups and materials, without its normals."""
    with naming(path):
        return replace_vertices(read_bytes(Path(path)), vertices)


def _as_triangles(arrays: MeshArrays) -> Mesh:
    if arrays.soup:
        first, group = group_rows(arrays.vertices)
        return Mesh(arrays.vertices[first].astype(np.float64), group.reshape(-1, 3))
    vertices = np.require(arrays.vertices, np.float64, ["C", "W"])
    return Mesh(vertices, triangulate(vertices, arrays.corners, arrays.sizes), arrays.is_cap)


def as_mesh(source: Any, name: str) -> Mesh:
    """A mesh from a path, a `Mesh`, a trimesh object or `(vertices, faces)`. Errors call it `name`."""
    if isinstance(source, str | os.PathLike):
        return load_mesh(source)
    with naming(name):
        # Whoever holds a scene has imported trimesh already.
        if "trimesh" in sys.modules and isinstance(source, sys.modules["trimesh"].Scene):
            return _from_scene(source)
        if isinstance(source, Mesh):
            return replace(_from_arrays(source.vertices, source.faces), is_cap=source.is_cap)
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
        return _as_triangles(checked(points))
    if isinstance(faces, list | tuple) and all(hasattr(face, "__len__") for face in faces):
        sizes = np.array([len(face) for face in faces], np.int64)
        corners = _numbers([corner for face in faces for corner in face], "faces")
        if corners.ndim != 1 or (sizes < 3).any():
            raise InputError("each face must be a list of 3 or more vertex indices")
        return _as_triangles(checked(points, corners, sizes))
    corners = _numbers(faces, "faces")
    # (3, f) is a common layout elsewhere, and would pass for three huge polygons.
    if corners.size and (corners.ndim != 2 or corners.shape[1] < 3 or corners.shape[1] > len(points)):
        raise InputError(
            f"faces must have the shape (f, 3), or more columns for polygons, not {corners.shape}"
        )
    return _as_triangles(checked(points, corners))


def _numbers(values: Any, what: str) -> np.ndarray:
    try:
        array = np.array(values)
    except (TypeError, ValueError, RuntimeError):
        array = np.array(None)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{what} must be an array of numbers")
    return array
