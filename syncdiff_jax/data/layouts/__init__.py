"""Data folders to splits. Listing a split looks at file names and name lists only."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from syncdiff_jax.data.dataset import INDEX_BASES, TRUTHS, Split
from syncdiff_jax.data.layouts import benchmarks, psmal, shrec16
from syncdiff_jax.data.layouts.folder import own_folder
from syncdiff_jax.errors import InputError

_DOWNLOAD = "https://github.com/dongliangcao/Unsupervised-Learning-of-Robust-Spectral-Shape-Matching"
_PSMAL_SOURCE = "data of Ehm et al. 2024, with train/ and test/"

# Each layout's loader, and the name of its folder in the published archive.
_BENCHMARKS: dict[str, tuple[Callable[[Path, str], Split], str]] = {
    "faust": (partial(benchmarks.split_by_order, train=80, test=20), "FAUST_r"),
    "scape": (partial(benchmarks.split_by_order, train=51, test=20), "SCAPE_r"),
    "faust_a": (benchmarks.anisotropic, "FAUST_a"),
    "scape_a": (benchmarks.anisotropic, "SCAPE_a"),
    "smal": (benchmarks.smal, "SMAL_r"),
    "smal_species": (benchmarks.smal_by_species, "SMAL_r"),
    "smal_mixed": (benchmarks.smal_mixed, "SMAL_r"),
    "psmal": (psmal.partial_pairs, "PARTIALSMAL"),
    "dt4d_intra": (partial(benchmarks.dt4d, inter_class=False), "DT4D_r"),
    "dt4d_inter": (partial(benchmarks.dt4d, inter_class=True), "DT4D_r"),
    "shrec19": (benchmarks.shrec19, "SHREC19_r"),
    "topkids": (benchmarks.topkids, "TOPKIDS"),
    "shrec16_cuts": (partial(shrec16.partial_shapes, kind="cuts"), "SHREC16"),
    "shrec16_holes": (partial(shrec16.partial_shapes, kind="holes"), "SHREC16"),
    "shrec16_null": (shrec16.full_shapes, "SHREC16"),
}
_TEST_ONLY = ("faust_a", "scape_a", "shrec19")

LAYOUTS = (*_BENCHMARKS, "folder")
FOLDERS = {layout: folder for layout, (_, folder) in _BENCHMARKS.items()}


def load_split(layout: str, root: Path, split: str, truth: str = "auto", index_base: str = "auto") -> Split:
    """Lists the "train" or "test" split of the data set in `root`, which has one of the `LAYOUTS`.

    `truth` and `index_base` say how to read a `folder`'s ground truth. A benchmark's conventions are known.

    Raises:
        InputError: the folder is missing or incomplete. A training split does not need ground truth.
    """
    if layout not in LAYOUTS:
        raise InputError(f"unknown data layout {layout!r}; choose from {', '.join(LAYOUTS)}")
    if split not in ("train", "test"):
        raise InputError(f"unknown split {split!r}; choose train or test")
    for key, value, choices in (("truth", truth, TRUTHS), ("index_base", str(index_base), INDEX_BASES)):
        if value not in choices:
            raise InputError(f"unknown data.{key} {value!r}; choose from {', '.join(choices)}")
    if split == "train" and layout in _TEST_ONLY:
        raise InputError(f"{layout} is a test set and has no training split; train on faust or scape")
    try:
        return (
            own_folder(root, split, truth, str(index_base))
            if layout == "folder"
            else _load_benchmark(layout, root, split)
        )
    except OSError as error:
        raise InputError(f"{error.filename or root}: {error.strerror}") from error


def _load_benchmark(layout: str, root: Path, split: str) -> Split:
    load, folder_name = _BENCHMARKS[layout]
    try:
        if not root.is_dir():
            raise InputError(f"{root}: no such folder")
        return load(root, split)
    except InputError as error:
        source = (
            _PSMAL_SOURCE if layout == "psmal" else f"download that is linked in the README of {_DOWNLOAD}"
        )
        raise InputError(
            f"{error}\nThe data root for {layout} is the folder {folder_name} of the {source}"
        ) from error
