"""What `train` and `evaluate` both begin with: the config's data, and a workdir to themselves."""

import errno
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict
from threadpoolctl import threadpool_limits

from syncdiff_jax.core.pair import Pair
from syncdiff_jax.data.dataset import Split, check_truth
from syncdiff_jax.data.loaded import with_few_pairs
from syncdiff_jax.data.preparing import prepare_entries
from syncdiff_jax.data.splits import find_split
from syncdiff_jax.errors import InputError, RunError
from syncdiff_jax.extensions.builds import with_builds
from syncdiff_jax.extensions.parts import with_parts
from syncdiff_jax.extensions.variants import with_variants
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.io.files import locked
from syncdiff_jax.runtime import is_lead
from syncdiff_jax.training.config.resolve import preparation_of

Losses = Mapping[str, tuple[float, Callable[[Pair], Any]]]


@dataclass(frozen=True, eq=False)
class Data:
    split: Split
    shapes: tuple[Prepared, ...]


def scored_data(config: ConfigDict, memory: Memory) -> Data:
    split = _find(config, config.data.test, config.eval.split)
    shapes = prepare_entries(split.entries, preparation_of(config), memory)
    check_truth(split, [shape.file_size for shape in shapes])
    return Data(with_few_pairs(split, config.eval.max_pairs), shapes)


def training_data(config: ConfigDict, memory: Memory) -> Data:
    split = _find(config, config.data.train, "train")
    if config.data.variants:
        split = with_variants(split, config.data.variants, across=config.data.register)
    if config.data.parts:
        split = with_parts(split, config.data.parts, config.data.eigenpairs)
    if config.data.builds:
        cut, crop = config.data.cut_builds, config.data.crop_builds
        split = with_builds(split, config.data.builds, config.data.eigenpairs, cut=cut, crop=crop)
    shapes = prepare_entries(split.entries, preparation_of(config), memory)
    return Data(split, tuple(replace(s, shuns_shipped=not config.data.use_shipped) for s in shapes))


@contextmanager
def running_in(workdir: Path) -> Iterator[None]:
    try:
        # NumPy's idle threads spin, and would take the cores from XLA's.
        with locked(workdir, "--workdir") if is_lead() else nullcontext(), threadpool_limits(1):
            yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise RunError(
            f"{error.filename or workdir}: {error.strerror}. Earlier checkpoints are whole: "
            "free some space, and run the same command to go on"
        ) from error


def _find(config: ConfigDict, layouts: str, name: str) -> Split:
    try:
        return find_split(layouts, config.data.root, name, f"{config.data.train}+{config.data.test}")
    except InputError as error:
        raise InputError(
            f"{error}\nThe data is looked for in {config.data.root}; "
            "give another folder with --config.data.root=DIR"
        ) from error
