"""A user's own folder of meshes, with optional classes, name lists and ground truth."""

from collections import Counter
from pathlib import Path

import numpy as np
from jaxtyping import Int

from syncdiff_jax.data.dataset import Entry, Split
from syncdiff_jax.data.layouts.conventions import FolderTruth
from syncdiff_jax.data.layouts.finding import Found, TruthFiles, find_meshes, find_truth, folders_in
from syncdiff_jax.data.layouts.listing import has_truth, listed_names
from syncdiff_jax.data.layouts.truth import IdentityTruth
from syncdiff_jax.errors import InputError
from syncdiff_jax.io.meshes.folders import child


def own_folder(root: Path, split: str, truth: str, index_base: str) -> Split:
    """All ordered pairs within each class, or for a test the pairs that have a ground-truth file."""
    meshes = find_meshes(root)
    names, note = _select(root, split, meshes)
    files = {} if truth == "identity" else find_truth(root, meshes, warn=split == "test")
    linked = {key: path for key, path in files.items() if len(key) == 2 and set(key) <= set(names)}
    if linked and split == "test":
        used = {name for key in linked for name in key}
        rows = {name: row for row, name in enumerate(name for name in names if name in used)}
        names, pairs = list(rows), np.array([[rows[b], rows[a]] for a, b in linked])
        found = TruthFiles(list(linked.values()), per_pair=True)
    else:
        pairs = _pairs_within([meshes[name].kind for name in names])
        paths = [files.get((name,), root / "corres" / f"{name}.vts") for name in names]
        is_whole = any(len(key) == 1 for key in files) and has_truth(paths, split)
        found = TruthFiles(paths if is_whole else [], per_pair=False)
    entries = tuple(Entry(name, meshes[name].path, repair=True) for name in names)
    if truth == "identity":
        return Split(entries, pairs, IdentityTruth(entries, pairs), note)
    return Split(
        entries, pairs, FolderTruth(entries, pairs, found, truth, index_base) if found.paths else None, note
    )


def _pairs_within(kinds: list[tuple[str, ...]]) -> Int[np.ndarray, "pairs 2"]:
    """Subfolders that have one mesh each hold specimens, and are no classes."""
    numbers = {kind: number for number, kind in enumerate(dict.fromkeys(kinds))}
    labels = np.array([numbers[kind] for kind in kinds]) * (len(numbers) < len(kinds))
    return np.argwhere(labels[:, None] == labels).astype(np.int32)


def _select(root: Path, split: str, meshes: dict[str, Found]) -> tuple[list[str], str | None]:
    """The names in a split, and a note if the test meshes are also trained on."""
    parts = ("train", "test")
    above = [
        each for each in folders_in(root) if all(mesh.path.is_relative_to(each) for mesh in meshes.values())
    ]
    lists = {
        part: child(folder, f"{part}.txt")
        for folder in above[::-1]
        for part in parts
        if child(folder, f"{part}.txt").is_file()
    }
    names = {part: _read_list(path, meshes) for part, path in lists.items()}
    if not names:
        names = {
            part: own for part in parts if (own := [name for name in meshes if meshes[name].part == part])
        }
    if not names:
        return list(meshes), "There is no train.txt or test.txt, so every mesh is in both splits."
    for part, other in (parts, parts[::-1]):
        if part not in names:
            taken = set(names[other])
            rest = [name for name in meshes if name not in taken]
            names[part] = rest if len(rest) >= 2 else list(meshes)
    shared = len(set(names["train"]) & set(names["test"]))
    note = f"The training split holds {shared} of the {len(names['test'])} test meshes."
    return names[split], note if shared else None


def _read_list(path: Path, meshes: dict[str, Found]) -> list[str]:
    """The meshes that a list names, with or without their suffix and folder."""
    forms = [
        (form, name)
        for name, mesh in meshes.items()
        for form in {mesh.path.relative_to(path.parent).as_posix(), mesh.path.name, name.rpartition("/")[2]}
    ]
    counts = Counter(form for form, _ in forms)
    spellings = {form: name for form, name in forms if counts[form] == 1} | {name: name for name in meshes}
    lines = listed_names(path)
    for line in lines:
        if line not in spellings:
            raise InputError(f"{path}: lists {line!r}, but the folder has no single mesh of that name")
    names = list(dict.fromkeys(spellings[line] for line in lines))
    if len(names) < 2:
        raise InputError(f"{path}: a split needs at least two meshes, but this lists one")
    return names
