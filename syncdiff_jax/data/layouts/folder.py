"""A user's own folder of meshes, with optional name lists and ground truth."""

from pathlib import Path

from syncdiff_jax.data.dataset import Entry, Split, all_pairs
from syncdiff_jax.data.layouts.listing import list_files, listed_names, template_split
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import data_set_folder


def own_folder(root: Path, split: str) -> Split:
    """All ordered pairs of the split's meshes."""
    meshes = data_set_folder(root, least=2).meshes
    names, note = _select(root, split, meshes)
    entries = tuple(Entry(name, meshes[name], repair=True) for name in names)
    if not list_files(root / "corres", [".vts"]):
        return Split(entries, all_pairs(len(entries)), None, note)
    return template_split(root, entries, split, note)


def _select(root: Path, split: str, meshes: dict[str, Path]) -> tuple[list[str], str | None]:
    """The names in a split, and a note if the test meshes are also trained on."""
    lists = {part: root / f"{part}.txt" for part in ("train", "test")}
    names = {part: _read_list(path, meshes) for part, path in lists.items() if path.is_file()}
    if not names:
        return list(meshes), "There is no train.txt or test.txt, so every mesh is in both splits."
    for part, other in (("train", "test"), ("test", "train")):
        if part not in names:
            taken = set(names[other])
            rest = [name for name in meshes if name not in taken]
            names[part] = rest if len(rest) >= 2 else list(meshes)
    shared = len(set(names["train"]) & set(names["test"]))
    note = f"The training split holds {shared} of the {len(names['test'])} test meshes."
    return names[split], note if shared else None


def _read_list(path: Path, meshes: dict[str, Path]) -> list[str]:
    """The meshes that a list names, with or without their suffix and folder."""
    spellings = {mesh.relative_to(path.parent).as_posix(): name for name, mesh in meshes.items()}
    spellings |= {mesh.name: name for name, mesh in meshes.items()} | {name: name for name in meshes}
    lines = listed_names(path)
    for line in lines:
        if line not in spellings:
            raise InputError(f"{path}: lists {line!r}, but the folder has no mesh of that name")
    names = list(dict.fromkeys(spellings[line] for line in lines))
    if len(names) < 2:
        raise InputError(f"{path}: a split needs at least two meshes, but this lists one")
    return names
