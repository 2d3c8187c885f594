"""Which reader a file needs, by its suffix or, where that says nothing, by its first bytes."""

import os
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.meshes.arrays import MeshArrays
from syncdiff_jax.io.meshes.brains import read_freesurfer, read_gifti
from syncdiff_jax.io.meshes.gltf import read_gltf
from syncdiff_jax.io.meshes.mat import read_mat
from syncdiff_jax.io.meshes.obj import read_obj
from syncdiff_jax.io.meshes.off import read_off
from syncdiff_jax.io.meshes.ply import read_ply, read_ply_fields
from syncdiff_jax.io.meshes.point_files import read_csv, read_npy, read_xyz
from syncdiff_jax.io.meshes.stl import read_stl
from syncdiff_jax.io.meshes.tosca import read_vert_and_tri
from syncdiff_jax.io.meshes.volumes import Label, read_volume, volume_suffix
from syncdiff_jax.io.meshes.vtk.legacy import read_vtk, read_vtk_fields
from syncdiff_jax.io.meshes.vtk.pieces import read_vtk_xml, read_vtk_xml_fields
from syncdiff_jax.io.reading import naming, opening, read_bytes

_READERS: dict[str, Callable[[bytes], MeshArrays]] = {
    ".off": read_off,
    ".obj": read_obj,
    ".ply": read_ply,
    ".stl": read_stl,
    ".mat": read_mat,
    ".xyz": read_xyz,
    ".csv": read_csv,
    ".tsv": read_csv,
    ".npy": read_npy,
    ".vtk": read_vtk,
    ".vtp": read_vtk_xml,
    ".vtu": read_vtk_xml,
}
_READERS_OF_SEVERAL_FILES: dict[str, Callable[[Path, bytes], MeshArrays]] = {
    ".glb": read_gltf,
    ".gltf": read_gltf,
    ".gii": read_gifti,
    ".vert": read_vert_and_tri,
    ".tri": read_vert_and_tri,
}
_READERS_OF_FIELDS: dict[str, Callable[[bytes], dict[str, np.ndarray]]] = {
    ".ply": read_ply_fields,
    ".vtk": read_vtk_fields,
    ".vtp": read_vtk_xml_fields,
    ".vtu": read_vtk_xml_fields,
}
# A .tri file is left out so that a folder lists each .vert/.tri pair once.
MESH_SUFFIXES = tuple(suffix for suffix in (*_READERS, *_READERS_OF_SEVERAL_FILES) if suffix != ".tri")

_OTHER_MESH_SUFFIX = re.compile(
    r"\.(3dm|3ds|3mf|abc|amf|asc|blend|byu|c4d|ctm|dae|dfs|drc|dxf|e57|fbx|iges|igs|inp|la[sz]|lwo|m[ab]|max"
    r"|gts|mesh|msh|mz3|npz|pcd|pts|ptx|pvt[pu]|skp|s[rt]f|ste?p|surf|u3d|usd[acz]?|vrml|vtm|vtkhdf|wrl|x3d"
    r"|xdmf|xyzn|xyzrgb|ztl)"
)
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip", ".zst", ".7z")
# Most such files are something else, so they are point clouds only when they are asked for by name.
_TEXT_SUFFIXES = (".txt", ".asc", ".dat", ".pts", ".xyzn", ".xyzrgb")
_MESH_OPENING = re.compile(
    rb"ply\s|[CN]?OFF\s|solid\s[^\0]*facet|glTF|# vtk DataFile|(?:[^\n\0]*\n)*v +[-.\d]+ +[-.\d]+ +[-.\d]"
)
# Two rows of points below at most one of heading.
_CLOUD_OPENING = re.compile(rb"(?:[^\n\0]*\n)?(?:(?:[ \t,;]*+[-+]?\d*+\.\d[-+\deE]*+){3}[^\n]*\n){2}")
_FREESURFER_OPENING = b"\xff\xff\xfe"


def read_mesh_arrays(path: Path, label: Label = None) -> MeshArrays:
    if volume_suffix(path):
        return read_volume(path, label)
    suffix = path.suffix.lower()
    if suffix in _READERS:
        return _READERS[suffix](read_bytes(path))
    if suffix in _READERS_OF_SEVERAL_FILES:
        return _READERS_OF_SEVERAL_FILES[suffix](path, read_bytes(path))
    if _is_freesurfer(path):
        return read_freesurfer(path, read_bytes(path))
    if suffix in _TEXT_SUFFIXES and not _MESH_OPENING.match(opening(path)):
        data = read_bytes(path)
        with naming("is not a mesh file, nor a table of points"):
            return read_csv(data)
    if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file can raise)
        read_bytes(path)  # That it is missing or a folder says more than its suffix does.
    raise InputError(
        why_unreadable(path)
        or f"is not a mesh file: expected one of {', '.join(MESH_SUFFIXES)}, FreeSurfer's, or a .nii or .nrrd"
    )


def read_vertex_fields(path: Path) -> dict[str, np.ndarray]:
    """A sound mesh file's labels and values by name, a column each, without its colours and normals."""
    reader, columns = _READERS_OF_FIELDS.get(path.suffix.lower()), {}
    for name, values in reader(read_bytes(path)).items() if reader else ():
        if name.lower() == "normals":
            continue
        block = values.reshape(len(values), -1).T
        for index, column in enumerate(block):
            # Text is read as floats, whatever its type.
            is_whole = ((np.abs(column) < 2**53) & (column == np.floor(column))).all()
            columns[f"{name}_{index}" if len(block) > 1 else name] = column.astype(int if is_whole else float)
    return columns


def is_mesh_file(path: str | os.PathLike[str]) -> bool:
    """Whether the file is of a kind that is read as a mesh or point cloud. It may still be damaged."""
    path = Path(path)
    return (
        path.suffix.lower() in (*MESH_SUFFIXES, ".tri") or bool(volume_suffix(path)) or _is_freesurfer(path)
    )


def has_several_files(path: Path) -> bool:
    """Whether the mesh may lie partly in other files."""
    return path.suffix.lower() in (*_READERS_OF_SEVERAL_FILES, ".nhdr")


def mesh_name(path: str | os.PathLike[str]) -> str:
    """The file's name without its suffix. FreeSurfer's `lh.pial` has no suffix, and keeps its whole name."""
    path = Path(path)
    if suffix := volume_suffix(path):
        return path.name[: -len(suffix)]
    return path.name if _is_freesurfer(path) else path.stem


def why_unreadable(path: Path) -> str | None:
    """What to do with a file that looks like a mesh but is of no kind that is read; otherwise None."""
    suffix = path.suffix.lower()
    if suffix in _PACKED_SUFFIXES and Path(path.stem).suffix.lower() in MESH_SUFFIXES:
        return "is compressed; unpack it"
    if _OTHER_MESH_SUFFIX.fullmatch(suffix):
        return f"is in a format that is not read ({suffix}); convert it to .ply or .obj"
    if suffix in (".mha", ".mhd", ".mgz", ".mgh", ".mnc", ".dcm", ".hdr"):
        return f"is a volume in a format that is not read ({suffix}); convert a segmentation to .nii or .nrrd"
    if re.fullmatch(r"[lr]h\.(pial|white|inflated|sphere|orig|smoothwm)", path.name):
        return "is named like a FreeSurfer surface, but is not one of triangles; convert it with mris_convert"
    if _MESH_OPENING.match(opening(path)) or _CLOUD_OPENING.match(opening(path)):
        return "is not a mesh file by its name, but starts like one; give it its format's suffix"
    return None


def _is_freesurfer(path: Path) -> bool:
    return path.suffix.lower() not in MESH_SUFFIXES and opening(path).startswith(_FREESURFER_OPENING)
