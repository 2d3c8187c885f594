"""Finding the meshes, classes and ground truth in a folder as it was downloaded."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.meshes.folders import data_set_folder, list_meshes, mesh_folders, visible

_DEPTH = 4
_MOST_NAMED = 5
_TRUTH_FOLDER = re.compile(r"(.*[\W_])?(corrs?|corres\w*|gts?|ground[\W_]?truths?|truth|vts)([\W_].*)?", re.I)
_TRUTH_SUFFIXES = (".vts", ".map")
_OTHER_TRUTH_SUFFIXES = (".txt", ".csv", ".tsv", ".npy", ".mat")
# Such folders say what their files are, and not which class they are of.
_CONTAINER = re.compile(r"(off|obj|ply|stl|mat|vtk|mesh|meshe|model|shape)s?", re.IGNORECASE)
_PARTS = {"train": "train", "training": "train", "test": "test", "testing": "test"}

_log = logging.getLogger(__name__)


class Found(NamedTuple):
    """A mesh, with the subfolders that give its class, and the split that a subfolder puts it in."""

    path: Path
    kind: tuple[str, ...] = ()
    part: str | None = None


@dataclass(frozen=True)
class TruthFiles:
    """One for each mesh of a split, or one for each of its pairs."""

    paths: Sequence[Path]
    per_pair: bool


def folders_in(root: Path, depth: int = _DEPTH) -> Iterator[Path]:
    """`root` and its subfolders, without those that macOS or one of our commands wrote."""
    yield root
    for path in visible(root) if depth else ():
        if path.is_dir() and path.name != "__MACOSX" and not (path / ".syncdiff.json").exists():
            yield from folders_in(path, depth - 1)


def find_meshes(root: Path) -> dict[str, Found]:
    """Those of the folder itself or, if it has none to pair, those of its subfolders as `CLASS/NAME`."""
    folders = [folder for folder in folders_in(root) if not _holds_truth(folder, root)]
    own = list_meshes(*mesh_folders(root))
    groups = {} if len(own.meshes) > 1 else {folder: list_meshes(folder) for folder in folders}
    groups = {folder: group for folder, group in groups.items() if group.meshes}
    if sum(len(group.meshes) for group in groups.values()) < 2:
        known = [path for path in visible(root) if _holds_truth(path, root)]
        return {name: Found(path) for name, path in data_set_folder(root, 2, known).meshes.items()}
    places = [
        tuple(p for p in folder.relative_to(root).parts if not _CONTAINER.fullmatch(p)) for folder in groups
    ]
    shared = sum(len({place[: level + 1] for place in places}) == 1 for level in range(min(map(len, places))))
    meshes: dict[str, Found] = {}
    for place, group in zip(places, groups.values(), strict=True):
        for warning in group.without(list(folders_in(root))).warnings:
            _log.warning("%s", warning)
        kind = tuple(name for name in place[shared:] if name.lower() not in _PARTS)
        part = next((_PARTS[name.lower()] for name in place[shared:] if name.lower() in _PARTS), None)
        for name, path in group.meshes.items():
            if (
                other := meshes.setdefault("/".join([*place[shared:], name]), Found(path, kind, part))
            ).path != path:
                raise InputError(f"{other.path} and {path} have the same name; rename or remove one")
    return meshes


def find_truth(root: Path, meshes: Mapping[str, Found], *, warn: bool) -> dict[tuple[str, ...], Path]:
    """Each ground-truth file, by the name of its mesh or the names of its pair."""
    by_stem: dict[str, list[str]] = {}
    for name in meshes:
        by_stem.setdefault(name.rpartition("/")[2].casefold(), []).append(name)

    def mesh_called(stem: str, file: Path) -> str | None:
        names, folders = by_stem.get(stem.casefold(), []), set(file.relative_to(root).parts)
        if len(names) > 1:
            names = [name for name in names if folders.issuperset(name.split("/")[:-1])]
            names = [name for name in names if name.rpartition("/")[2] == stem] or names
        return names[0] if len(names) == 1 else None

    files, passed_over = dict[tuple[str, ...], Path](), []
    for file in _truth_files(root):
        gaps = [*re.finditer("_to_", file.stem), *re.finditer("[_-]", file.stem)]
        stems = [(file.stem,), *((file.stem[: gap.start()], file.stem[gap.end() :]) for gap in gaps)]
        named = (tuple(mesh_called(stem, file) or "" for stem in each) for each in stems)
        if not (key := next(filter(all, named), None)) or files.setdefault(key, file) != file:
            passed_over.append(file)
    if any(len(key) == 1 for key in files):
        passed_over += [files.pop(key) for key in list(files) if len(key) > 1]
    if passed_over and warn:
        listed = ", ".join(str(file.relative_to(root)) for file in passed_over[:_MOST_NAMED])
        more = f" and {len(passed_over) - _MOST_NAMED:,} more" * (len(passed_over) > _MOST_NAMED)
        _log.warning(
            "%s: not used as ground truth: %s%s. It takes one file for each mesh, NAME.vts, "
            "or else one for each pair, A_B.map",
            *(root, listed, more),
        )
    return files


def _truth_files(root: Path) -> list[Path]:
    """The likeliest first: `.vts` and `.map` files, and those in `corres/`."""
    files = [
        path
        for folder in folders_in(root)
        for path in visible(folder)
        if path.suffix.lower() in (*_TRUTH_SUFFIXES, *_OTHER_TRUTH_SUFFIXES * _holds_truth(folder, root))
    ]
    return sorted(
        files, key=lambda path: (path.suffix.lower() not in _TRUTH_SUFFIXES, path.parent.name != "corres")
    )


def _holds_truth(folder: Path, root: Path) -> bool:
    return any(map(_TRUTH_FOLDER.fullmatch, folder.relative_to(root).parts))
