"""The benchmarks of full shapes, laid out as in URSSM's download."""

import re
from itertools import permutations
from pathlib import Path

import numpy as np

from syncdiff_jax.data.dataset import Entry, Split, all_pairs
from syncdiff_jax.data.layouts.listing import (
    has_truth,
    listed_names,
    off_entries,
    require_files,
    template_files,
    template_split,
)
from syncdiff_jax.data.layouts.truth import TemplateTruth, VertexTruth
from syncdiff_jax.errors import InputError
from syncdiff_jax.io.meshes.folders import child

_DT4D_LEFT_OUT = "pumpkinhulk"
_SHREC19_LEFT_OUT = "40"  # It is a partial shape.
# Beside the ground truth lie each mesh's symmetric map, and the template's own samples.
_NO_MESH = re.compile(r".*\.sym|sampleID.*")
_SHREC19_COUNT, _TOPKIDS_COUNT, _SMAL_COUNT = 43, 26, 49
# SMAL's cougars, hippos and horses.
SMAL_TEST = """
    00211799_ferrari cougar muybridge_107_110_03 muybridge_132_133_07 hippo_alpha hippo_alpha_mouthopen2
    Hippo_for_Nat hippo_walking hippo5 hippos 00028740_ferrari 00047093_ferrari 00049424_ferrari
    00057894_ferrari grazing muybridge_014_01 muybridge_030_02 muybridge_071_04 muybridge_074_01
    muybridge_075_04
""".split()  # noqa: SIM905


def split_by_order(root: Path, split: str, *, train: int, test: int) -> Split:
    """FAUST and SCAPE: the first meshes train and the last test."""
    entries = _all_meshes(root)
    if len(entries) != train + test:
        raise InputError(f"{root / 'off'}: expected {train + test} .off meshes, found {len(entries)}")
    return template_split(root, entries[:train] if split == "train" else entries[train:], split)


def anisotropic(root: Path, split: str) -> Split:
    """The anisotropic remeshings of FAUST and SCAPE: every mesh is a test mesh."""
    # A ground-truth file without its mesh shows that the folder is incomplete.
    names = [path.stem for path in require_files(child(root, "corres"), ".vts")]
    off_entries(root, [name for name in names if not _NO_MESH.fullmatch(name)])
    return template_split(root, _all_meshes(root), split)


def smal(root: Path, split: str) -> Split:
    """SMAL: the paper's split by species, from the folder's lists or else from the meshes' names."""
    if not any((root / f"{part}_cat.txt").is_file() for part in ("train", "test")):
        return smal_by_species(root, split)
    return template_split(root, off_entries(root, listed_names(root / f"{split}_cat.txt")), split)


def smal_mixed(root: Path, split: str) -> Split:
    """SMAL: Donati's 32/17, with every species on both sides."""
    note = (
        "The split is that of train.txt and test.txt, not the paper's 29/20 by species "
        "(the layout smal), so figures are not comparable with the paper's."
    )
    return template_split(root, off_entries(root, listed_names(root / f"{split}.txt")), split, note)


def smal_by_species(root: Path, split: str) -> Split:
    """SMAL: the paper's split, whatever lists the folder has, so that no test species reaches training."""
    entries, test = _all_meshes(root), off_entries(root, SMAL_TEST)
    if len(entries) != _SMAL_COUNT:
        raise InputError(f"{root / 'off'}: expected {_SMAL_COUNT} .off meshes, found {len(entries)}")
    train = sorted((entry for entry in entries if entry not in test), key=lambda entry: entry.path.name)
    return template_split(root, train if split == "train" else test, split)


def dt4d(root: Path, split: str, *, inter_class: bool) -> Split:
    """DT4D-H: pairs within each class, or between the classes whose templates a file links."""
    listing = root / f"{split}.txt"
    names = listed_names(listing)
    for name in names:
        if "/" not in name:
            raise InputError(f"{listing}: expected lines of the form CLASS/NAME, found {name!r}")
    class_of = {name: name.split("/")[0] for name in names if not name.startswith(f"{_DT4D_LEFT_OUT}/")}
    present = list(dict.fromkeys(class_of.values()))
    if not present:
        raise InputError(f"{listing}: lists only the class {_DT4D_LEFT_OUT}, which is left out")
    bridges = _dt4d_bridges(root, present) if inter_class else {}
    linked = list(bridges) if inter_class else [(name, name) for name in present]

    used = {name for link in linked for name in link}
    entries = off_entries(root, [name for name in class_of if class_of[name] in used])
    classes = [class_of[entry.name] for entry in entries]
    labels = np.array(classes)
    pairs = np.argwhere(np.any([np.outer(labels == a, labels == b) for a, b in linked], axis=0))
    files = template_files(root, entries)
    truth = TemplateTruth(entries, pairs, files, classes, bridges) if has_truth(files, split) else None
    return Split(entries, pairs, truth)


def shrec19(root: Path, split: str) -> Split:
    """SHREC'19: one pair for each `corres/A_B.map`, with A as X."""
    maps: dict[Path, tuple[str, ...]] = {}
    for path in require_files(child(root, "corres"), ".map"):
        numbers = re.fullmatch(r"(\d+)_(\d+)", path.stem)
        if numbers is None:
            raise InputError(f"{path}: expected a name of two mesh numbers, such as 1_2.map")
        if _SHREC19_LEFT_OUT not in numbers.groups():
            maps[path] = numbers.groups()
    if not maps:
        raise InputError(f"{root / 'corres'}: every pair has shape {_SHREC19_LEFT_OUT}, which is left out")
    names = sorted({name for pair in maps.values() for name in pair}, key=int)
    entries = off_entries(root, names)
    pairs = np.array([[names.index(name) for name in pair] for pair in maps.values()])
    note = (
        f"It has {len(names)} of the {_SHREC19_COUNT} meshes, so figures are not comparable with the paper's."
    )
    truth = VertexTruth(entries, pairs, list(maps), source="x")
    return Split(entries, pairs, truth, note if len(names) < _SHREC19_COUNT else None)


def topkids(root: Path, split: str) -> Split:
    """TOPKIDS: all pairs train; the test is kid00 against each other mesh, the only pairs with truth."""
    entries = off_entries(root, [f"kid{number:02}" for number in range(_TOPKIDS_COUNT)])
    if split == "train":
        return Split(entries, all_pairs(len(entries)))
    pairs = np.array([(0, other) for other in range(1, len(entries))])
    files = [_topkids_truth(child(root, "corres") / f"{entry.name}_ref.vts") for entry in entries[1:]]
    truth = VertexTruth(entries, pairs, files, source="y") if has_truth(files, split) else None
    return Split(entries, pairs, truth)


def _all_meshes(root: Path) -> list[Entry]:
    return [Entry(path.stem, path) for path in require_files(child(root, "off"), ".off")]


def _dt4d_bridges(root: Path, classes: list[str]) -> dict[tuple[str, str], Path]:
    folder = child(root, "corres") / "cross_category_corres"
    candidates = {(a, b): folder / f"{a}_{b}.vts" for a, b in permutations(classes, 2)}
    bridges = {link: path for link, path in candidates.items() if path.is_file()}
    if not bridges:
        raise InputError(f"{folder}: expected files A_B.vts that link two classes of the split, found none")
    return bridges


def _topkids_truth(converted: Path) -> Path:
    """The `.vts` file, or the original two-column file where there is only that."""
    original = converted.with_suffix(".txt")
    return original if original.is_file() and not converted.is_file() else converted
