"""Finding a layout's files, and the steps that several layouts share."""

from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from syncdiff_jax.data.dataset import Entry, Split, all_pairs
from syncdiff_jax.data.layouts.truth import TemplateTruth
from syncdiff_jax.errors import InputError
from syncdiff_jax.io.lists import read_names
from syncdiff_jax.io.meshes.folders import child, visible


def list_files(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """The visible files with one of these suffixes, 2 before 10; none if the folder does not exist."""
    return [path for path in visible(folder) if path.suffix.lower() in suffixes and not path.is_dir()]


def require_files(folder: Path, suffix: str) -> list[Path]:
    paths = list_files(folder, [suffix])
    if not paths:
        raise InputError(f"{folder}: expected a folder of {suffix} files, found none")
    return paths


def listed_names(path: Path) -> list[str]:
    """The distinct names in a split's list."""
    if not path.is_file():
        raise InputError(f"{path}: no such file; it should list the split's meshes, one name a line")
    return list(dict.fromkeys(read_names(path)))


def off_entries(root: Path, names: Iterable[str]) -> tuple[Entry, ...]:
    """The meshes `off/NAME.off`, all of which must exist."""
    folder = child(root, "off")
    entries = tuple(Entry(name, folder / f"{name}.off") for name in names)
    for entry in entries:
        if not entry.path.is_file():
            raise InputError(f"{entry.path}: this mesh is missing")
    return entries


def has_truth(files: Iterable[Path], split: str) -> bool:
    """Whether all these files exist. A gap is an error in a test split; training can do without."""
    missing = next((path for path in files if not path.is_file()), None)
    if missing is not None and split == "test":
        raise InputError(f"{missing}: this ground-truth file is missing")
    return missing is None


def template_files(root: Path, entries: Sequence[Entry]) -> list[Path]:
    return [child(root, "corres") / f"{entry.name}.vts" for entry in entries]


def template_split(root: Path, entries: Sequence[Entry], split: str, note: str | None = None) -> Split:
    """All ordered pairs of meshes that share one template through `corres/NAME.vts`."""
    pairs = all_pairs(len(entries))
    files = template_files(root, entries)
    truth = TemplateTruth(entries, pairs, files) if has_truth(files, split) else None
    return Split(tuple(entries), pairs, truth, note)
