"""The names and sizes of DiffusionNet's parameters, for code that does without JAX."""

from collections.abc import Collection, Mapping
from typing import Any

Params = dict[str, Any]

GRADIENT_FORMS = ("rotation_invariant", "urssm")
MIN_TIME = 1e-8
# The branch of the parameters that belongs to a model of both shapes.
PAIR_MODEL = "pair_model"


def parameter_shapes(channels: int, width: int, blocks: int, features: int) -> dict[str, tuple[int, ...]]:
    layers = {"embed": (width, channels), "head": (features, width)}
    shapes: dict[str, tuple[int, ...]] = {}
    for block in (f"block_{index}" for index in range(blocks)):
        layers |= {f"{block}.mlp_{layer}": (width, width if layer else 3 * width) for layer in range(3)}
        shapes |= {f"{block}.gradient_{part}": (width, width) for part in ("real", "imaginary")}
        shapes[f"{block}.time"] = (width,)
    for name, size in layers.items():
        shapes |= {f"{name}.kernel": size, f"{name}.bias": size[:1]}
    return shapes


def diffusion_times(names: Collection[str]) -> list[str]:
    """Which dotted names are the times of DiffusionNet's blocks, also inside a model of one's own.

    They are sorted, since a step that is traced in the order of a set differs from process to process.
    """
    return sorted(name for name in names if name.endswith(".time") and f"{name[:-4]}gradient_real" in names)


def flatten(tree: Mapping[str, Any]) -> dict[str, Any]:
    """The leaves by dotted name."""
    flat: dict[str, Any] = {}
    for name, value in tree.items():
        is_branch = isinstance(value, Mapping)
        flat |= (
            {f"{name}.{inner}": leaf for inner, leaf in flatten(value).items()}
            if is_branch
            else {name: value}
        )
    return flat


def unflatten(arrays: Mapping[str, Any]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for name, value in arrays.items():
        *parents, last = name.split(".")
        branch = tree
        for parent in parents:
            branch = branch.setdefault(parent, {})
        branch[last] = value
    return tree
