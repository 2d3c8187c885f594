"""Which of a folder's files are meshes, and which only look like them."""

import logging
import os
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.meshes.readers import (
    MESH_SUFFIXES,
    is_mesh_file,
    mesh_name,
    read_mesh_arrays,
    why_unreadable,
)
from syncdiff_jax.io.meshes.volumes import is_image, volume_suffix

# These hold point clouds, but as often landmarks, measurements or notes on the specimens.
_TABLE_SUFFIXES = (".csv", ".tsv", ".npy")
_FEWEST_CLOUD_POINTS = 100
_FILES_TO_SEARCH = 1000
_GIFTI_VALUES = re.compile(r"\.(func|shape|label|time)\.gii$", re.IGNORECASE)

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class MeshFolder:
    """A folder's meshes by name, in natural order, and what the user must be told of the choice.

    Attributes:
        left_out: why each file or subfolder that might have been meant as a mesh is not among them.
        doubtful: the tables that are taken for point clouds although proper meshes lie beside them.
        others: the files and subfolders that look like no mesh.
    """

    meshes: dict[str, Path]
    left_out: dict[Path, str]
    doubtful: tuple[Path, ...]
    others: tuple[Path, ...]

    def without(self, known: Collection[Path]) -> "MeshFolder":
        """Says nothing of leaving these out."""
        places = {path.resolve() for path in known}
        left_out = {path: cause for path, cause in self.left_out.items() if path.resolve() not in places}
        others = tuple(path for path in self.others if path.resolve() not in places)
        return replace(self, left_out=left_out, others=others)

    @property
    def warnings(self) -> list[str]:
        """A line for each cause, with the names of its files."""
        causes: dict[str, list[Path]] = {}
        for path, cause in self.left_out.items():
            causes.setdefault(f"left out, as it {cause}", []).append(path)
        if self.doubtful:
            causes["taken for a point cloud; move it away if it is not a specimen"] = list(self.doubtful)
        return [
            f"{', '.join([str(first), *(path.name for path in others)])}: {cause}"
            for cause, (first, *others) in causes.items()
        ]


def list_meshes(*folders: str | os.PathLike[str]) -> MeshFolder:
    """The meshes that lie directly in these folders.

    Only tables and volumes are read, to tell clouds from landmarks and segmentations from images.

    Raises:
        InputError: two meshes have one name.
    """
    roots = [Path(folder) for folder in folders]
    paths = [path for root in roots for path in visible(root) if path not in roots]
    readable = {path for path in paths if not path.is_dir() and is_mesh_file(path)}
    proper = {mesh_name(path) for path in readable if path.suffix.lower() not in _TABLE_SUFFIXES}
    surfaces = {
        mesh_name(path)
        for path in readable
        if path.suffix.lower() not in _TABLE_SUFFIXES and not volume_suffix(path)
    }
    pairs = {path.with_suffix("") for path in readable if path.suffix.lower() == ".vert"}
    meshes: dict[str, Path] = {}
    left_out, others = {}, []
    for path in paths:
        if path.suffix.lower() == ".tri" and path.with_suffix("") in pairs:
            continue
        if cause := _why_no_specimen(path, proper, surfaces) if path in readable else _why_not_read(path):
            left_out[path] = cause
        elif path not in readable:
            others.append(path)
        elif (other := meshes.setdefault(mesh_name(path), path)) != path:
            raise InputError(f"{other} and {path} have the same name; rename or remove one")
    doubtful = [path for path in meshes.values() if proper and path.suffix.lower() in _TABLE_SUFFIXES]
    return MeshFolder(meshes, left_out, tuple(doubtful), tuple(others))


def data_set_folder(root: Path, least: int, besides: Collection[Path] = ()) -> MeshFolder:
    """A folder with its `off/` or `meshes/`. It warns of what it leaves out, `besides` some known files."""
    if not root.is_dir():
        raise InputError(f"{root}: no such folder; it should be a folder of meshes")
    found = list_meshes(*mesh_folders(root)).without(besides)
    for warning in found.warnings:
        _log.warning("%s", warning)
    if len(found.meshes) < least:
        raise InputError(
            f"{root}: expected {'a mesh' if least == 1 else 'at least two meshes'} "
            f"({', '.join(sorted(MESH_SUFFIXES))}) in this folder or in its off/ or meshes/, "
            f"found {len(found.meshes)}"
        )
    return found


def visible(folder: Path) -> list[Path]:
    """What a folder holds that is not hidden, 2 before 10; nothing if it does not exist."""
    paths = [path for path in folder.iterdir() if not path.name.startswith(".")] if folder.is_dir() else []
    return sorted(paths, key=lambda path: (re.sub(r"\d+", lambda m: m[0].zfill(20), path.name), path.name))


def child(folder: Path, name: str) -> Path:
    """`folder / name`, in whatever letter case the folder has it."""
    if (folder / name).exists():
        return folder / name
    return next((path for path in visible(folder) if path.name.casefold() == name.casefold()), folder / name)


def mesh_folders(root: Path) -> list[Path]:
    return [root, child(root, "off"), child(root, "meshes")]


def _why_not_read(path: Path) -> str | None:
    if not path.is_dir():
        return why_unreadable(path)
    walk = (Path(folder, name) for folder, _, names in os.walk(path) for name in names if name[0] != ".")
    inside = islice(walk, _FILES_TO_SEARCH)
    if any(file.suffix.lower() not in _TABLE_SUFFIXES and is_mesh_file(file) for file in inside):
        return "is a subfolder, whose meshes are not looked at"
    return None


def _why_no_specimen(path: Path, proper: Collection[str], surfaces: Collection[str]) -> str | None:
    if volume_suffix(path):
        if mesh_name(path) in surfaces:
            return "is a volume with the name of a mesh"
        return "is an image, not a segmentation" if is_image(path) else None
    if path.suffix.lower() == ".tri":
        return "has no .vert file beside it"
    if _GIFTI_VALUES.search(path.name):
        return "holds values on a surface, not the surface"
    if path.suffix.lower() not in _TABLE_SUFFIXES:
        return None
    # bone.csv and bone_points.csv belong to bone.ply; bone2.csv does not.
    owners = {path.stem[: gap.start()] for gap in re.finditer(r"[\W_]|$", path.stem)}
    if "landmark" in path.stem.lower() or any(owner in proper for owner in owners):
        return "is taken for landmarks or values, by its name"
    try:
        count = len(read_mesh_arrays(path).vertices)
    except InputError as error:
        return f"does not read as a point cloud ({error})"
    if count < _FEWEST_CLOUD_POINTS:
        return f"is taken for landmarks, having fewer than {_FEWEST_CLOUD_POINTS} points"
    return None
