"""The config's training and test sets, read and checked."""

from dataclasses import dataclass

from ml_collections import ConfigDict

from syncdiff_jax.data.dataset import Split, check_truth
from syncdiff_jax.data.extras import check_alike, with_extras
from syncdiff_jax.data.loaded import with_few_pairs
from syncdiff_jax.data.preparing import prepare_entries
from syncdiff_jax.data.splits import find_split
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.training.config.resolve import preparation_of
from syncdiff_jax.training.method import Method


@dataclass(frozen=True, eq=False)
class Data:
    """A split, with a prepared mesh for each of its entries."""

    split: Split
    shapes: tuple[Prepared, ...]


def scored_data(config: ConfigDict, method: Method = Method()) -> Data:
    data = _read(config, method, config.data.test, config.eval.split, Memory(config.data.memory_gb))
    check_truth(data.split, [shape.file_size for shape in data.shapes])
    return Data(with_few_pairs(data.split, config.eval.max_pairs), data.shapes)


def training_data(config: ConfigDict, method: Method, test: Data) -> Data:
    """It shares the memory budget of `test`."""
    data = _read(config, method, config.data.train, "train", test.shapes[0].memory)
    check_alike([data.shapes[0], test.shapes[0]])
    return method.augment(data) if method.augment else data


def _read(config: ConfigDict, method: Method, layouts: str, name: str, memory: Memory) -> Data:
    try:
        data, involved = config.data, f"{config.data.train}+{config.data.test}"
        split = find_split(layouts, data.root, name, involved, truth=data.truth, index_base=data.index_base)
    except InputError as error:
        raise InputError(
            f"{error}\nThe data is looked for in {config.data.root}; "
            "give another folder with --config.data.root=DIR"
        ) from error
    shapes = prepare_entries(split.entries, preparation_of(config), memory)
    return Data(split, with_extras(split.entries, shapes, method.extras))
