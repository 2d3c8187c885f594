"""SHREC'16: partial shapes, each matched to the full ("null") shape of its class."""

from pathlib import Path

import numpy as np

from syncdiff_jax.data.dataset import Entry, Split
from syncdiff_jax.data.layouts.listing import has_truth, list_files, off_entries, require_files
from syncdiff_jax.data.layouts.truth import IdentityTruth, VertexTruth
from syncdiff_jax.errors import InputError
from syncdiff_jax.io.meshes.folders import child

CLASSES = ("cat", "centaur", "david", "dog", "horse", "michael", "victoria", "wolf")

_HOLD_OUT_NOTE = (
    "There is no SHREC16_test beside the data folder, so every fifth partial shape is held out for testing "
    "and figures are not comparable with the paper's."
)


def full_shapes(root: Path, split: str) -> Split:
    """Each full shape with itself, for pre-training."""
    entries = off_entries(root / "null", CLASSES)
    pairs = np.array([(index, index) for index in range(len(entries))])
    note = "Each full shape is matched with itself, in training and in the test: this is not a benchmark."
    return Split(entries, pairs, IdentityTruth(entries, pairs), note)


def partial_shapes(root: Path, split: str, *, kind: str) -> Split:
    """The `kind` ("cuts" or "holes") of partial shapes."""
    test_root = _test_root(root)
    if split == "test" and test_root is not None:
        root = test_root
    full = dict(zip(CLASSES, off_entries(root / "null", CLASSES), strict=True))
    class_of = _classify(root / kind)
    paths = sorted(class_of, key=lambda path: path.name)
    if test_root is None:
        held_out = paths[4::5]
        paths = held_out if split == "test" else [path for path in paths if path not in held_out]

    classes = sorted({class_of[path] for path in paths})
    partial = [Entry(path.stem, path, scale_from=full[class_of[path]].path) for path in paths]
    entries = (*(full[name] for name in classes), *partial)
    pairs = np.array([(classes.index(class_of[path]), y) for y, path in enumerate(paths, len(classes))])
    files = [child(root / kind, "corres") / f"{path.stem}.vts" for path in paths]
    truth = VertexTruth(entries, pairs, files, source="y") if has_truth(files, split) else None
    return Split(entries, pairs, truth, _HOLD_OUT_NOTE if test_root is None else None)


def _test_root(root: Path) -> Path | None:
    """The SHREC16_test beside `root`, or beside the folder that `root` links to."""
    for parent in (root.parent, root.resolve().parent):
        candidate = parent / "SHREC16_test"
        if candidate.is_dir() and not candidate.samefile(root):
            return candidate
    return None


def _classify(folder: Path) -> dict[Path, str]:
    """The class of each partial shape, which its file name contains."""
    class_of = {}
    for path in require_files(child(folder, "off"), ".off"):
        named = [name for name in CLASSES if name in path.stem]
        if len(named) != 1:
            raise InputError(f"{path}: expected the name to contain one of {', '.join(CLASSES)}")
        class_of[path] = named[0]
    # A lost mesh would silently change which shapes are held out.
    off_entries(folder, [path.stem for path in list_files(child(folder, "corres"), [".vts"])])
    for name in CLASSES:
        if name not in class_of.values():
            raise InputError(f"{folder / 'off'}: expected partial shapes of the class {name}, found none")
    return class_of
