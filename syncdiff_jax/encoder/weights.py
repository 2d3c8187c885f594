"""An encoder's settings and parameters together, and their file format."""

import json
import logging
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from syncdiff_jax.choices import FREE_WEIGHTS, SHIPPED, shipped_weights
from syncdiff_jax.encoder.parameters import (
    GRADIENT_FORMS,
    MIN_TIME,
    PAIR_MODEL,
    Params,
    flatten,
    parameter_shapes,
    unflatten,
)
from syncdiff_jax.encoder.urssm import read_urssm
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.descriptors import INPUT_CHANNELS
from syncdiff_jax.io.files import atomic_write
from syncdiff_jax.io.reading import parse_json, read_npz

if TYPE_CHECKING:
    from syncdiff_jax.encoder.diffusion_net import DiffusionNet
    from syncdiff_jax.encoder.own_model import OwnModel, PairModel

# A file has the lowest version that holds it: 1 for DiffusionNet, 2 with an own model, 3 with a pair model.
WEIGHTS_VERSION = 3
WEIGHTS_FILE = "weights.npz"
# At unit area: from about an edge's length to half the shape.
_SPREAD_TIMES = (1e-4, 1e-1)

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Architecture:
    """What a set of parameters needs in order to be used.

    Attributes:
        model: the name of a model of one's own. Of the other settings, only `inputs` then holds.
        pair_model: the name of a model of both shapes, which follows the encoder.
        module, pair_module: those models. They are code, so no file stores them.
    """

    inputs: str = "wks"
    gradient_form: str = "rotation_invariant"
    width: int = 128
    blocks: int = 4
    features: int = 256
    model: str = ""
    module: "OwnModel | None" = None
    pair_model: str = ""
    pair_module: "PairModel | None" = None

    def stored(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if "module" not in name and value != ""}

    def network(self, dropout: float = 0.0, mixed_precision: bool = False) -> "DiffusionNet | OwnModel":
        from syncdiff_jax.encoder.diffusion_net import DiffusionNet

        if (self.model and not self.module) or (self.pair_model and not self.pair_module):
            name = "model" if self.model and not self.module else "pair_model"
            raise InputError(
                f"these are the weights of {getattr(self, name)}, a model of one's own. "
                f"Only `train` and `evaluate` can use them, from Python and with {name}=..."
            )
        return self.module or DiffusionNet(
            self.width, self.blocks, self.features, dropout, self.gradient_form, mixed_precision
        )

    def with_modules(self, model: "OwnModel | None", pair_model: "PairModel | None") -> "Architecture":
        found = replace(self, model=model.name, module=model) if model else self
        return replace(found, pair_model=pair_model.name, pair_module=pair_model) if pair_model else found

    def parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        if self.module:
            shapes = self.module.parameter_shapes()
        else:
            shapes = parameter_shapes(INPUT_CHANNELS[self.inputs], self.width, self.blocks, self.features)
        return shapes | (
            flatten({PAIR_MODEL: self.pair_module.parameter_shapes()}) if self.pair_module else {}
        )


@dataclass(frozen=True, eq=False)
class Weights:
    """`provenance` says how the parameters came about: the config, steps and time of their training."""

    architecture: Architecture
    params: Params
    provenance: dict[str, Any] = field(default_factory=dict)

    @property
    def seam_angle(self) -> float:
        """Meshes must be cut as they were in training."""
        return float(self.provenance.get("config", {}).get("data.seam_angle", 0))

    @property
    def trained_on(self) -> dict[str, str]:
        """The name of each training mesh, by its digest. Empty where that is not known."""
        return self.provenance.get("trained_on", {})

    @property
    def knows_one_hand(self) -> bool:
        """Training reflected some of its shapes, such as the left bones among right ones."""
        return bool(self.provenance.get("reflected_shapes"))


def random_weights(architecture: Architecture, seed: int, spread_times: bool = False) -> Weights:
    """Distributed as `DiffusionNet.init` would, but drawn on the host, which saves a compilation.

    With `spread_times`, the channels diffuse over every scale from the start, where they else begin at none.
    """
    if architecture.pair_module:
        params = random_weights(replace(architecture, pair_module=None), seed, spread_times).params
        return Weights(
            architecture, params | unflatten(flatten({PAIR_MODEL: architecture.pair_module.init(seed)}))
        )
    if architecture.module:
        return Weights(architecture, architecture.module.init(seed))
    rng, shapes = np.random.default_rng(seed), architecture.parameter_shapes()
    arrays = {}
    for name, size in sorted(shapes.items()):
        bound = shapes[name.replace("bias", "kernel")][-1] ** -0.5
        if name.endswith("time"):
            values = np.geomspace(*_SPREAD_TIMES, size[0]) if spread_times else np.full(size, MIN_TIME)
        else:
            values = rng.uniform(-bound, bound, size)
        arrays[name] = values.astype(np.float32)
    return Weights(architecture, unflatten(arrays))


def with_modules(weights: Weights, model: "OwnModel | None", pair_model: "PairModel | None") -> Weights:
    """The weights, ready for use with DiffusionNet or with modules of one's own, which they must fit."""
    before, now = weights.architecture, weights.architecture.with_modules(model, pair_model)
    now.network()
    stored, wanted = {name: a.shape for name, a in flatten(weights.params).items()}, now.parameter_shapes()
    trained, used = (
        " and ".join(filter(None, [a.model or "DiffusionNet", a.pair_model])) for a in (before, now)
    )
    for name in sorted(stored.keys() | wanted.keys()):
        if stored.get(name) != wanted.get(name):
            raise InputError(
                f"the weights are those of {trained}, and do not fit {used}: the parameter {name} is "
                f"{stored.get(name, 'absent')} in them, and {wanted.get(name, 'absent')} in the model"
            )
    if trained != used and (before.model or before.pair_model):
        _log.warning("the weights were trained in %s, and are now used in %s", trained, used)
    return replace(weights, architecture=now)


def save_weights(path: str | Path, weights: Weights) -> None:
    """Writes an `.npz` with one array for each parameter and JSON under `metadata`; no pickle."""
    metadata = {
        "format_version": 3 if weights.architecture.pair_model else 2 if weights.architecture.model else 1,
        "architecture": weights.architecture.stored(),
        "provenance": weights.provenance,
    }
    # A model of one's own may call a parameter `metadata` or `file`.
    arrays = flatten({"params": weights.params} if weights.architecture.model else weights.params)
    with atomic_write(Path(path)) as stream:
        np.savez(stream, metadata=json.dumps(metadata), **arrays)


def weights_path(source: str | Path) -> Path:
    if isinstance(source, str) and source in shipped_weights():
        return SHIPPED / f"{source}.npz"
    path = Path(source).expanduser()
    return path / WEIGHTS_FILE if path.is_dir() else path


def load_weights(source: str | Path) -> Weights:
    """Reads shipped weights by name, a run's folder, a weights file, or a URSSM `.pth` file."""
    path = weights_path(source)
    if source in shipped_weights() and Path(source, WEIGHTS_FILE).is_file():
        _log.warning("using the shipped weights %s; for the folder of that name, write ./%s", source, source)
    if source in shipped_weights() and source != FREE_WEIGHTS:
        _log.warning("the weights %s were trained on data that is licensed for research only", source)
    if not path.is_file():
        raise InputError(
            f"{path}: no such weights. Give a run's folder, a weights file, a URSSM .pth file, "
            f"or one of: {', '.join(shipped_weights())}"
        )
    if path.suffix.lower() in (".pth", ".pt"):
        settings, arrays = read_urssm(path)
        metadata = {"architecture": settings, "provenance": {"converted_from": path.name}}
    else:
        metadata, arrays = _read_npz(path)
    sizes = {name: array.shape for name, array in arrays.items() if not name.startswith(f"{PAIR_MODEL}.")}
    try:
        architecture = Architecture(**metadata["architecture"])
        fits = architecture.gradient_form in GRADIENT_FORMS and architecture.blocks < len(arrays)
        fits = fits and architecture.parameter_shapes() == sizes
        fits = fits or (bool(architecture.model) and architecture.inputs in INPUT_CHANNELS)
    except (KeyError, TypeError):
        fits = False
    if not fits:
        raise InputError(f"{path}: the arrays are not those of the DiffusionNet that the file describes")
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise InputError(f"{path}: the weights hold NaN or infinity")
    params, provenance = unflatten(arrays), metadata.get("provenance", {})
    return Weights(architecture, params.get("params", {}) if architecture.model else params, provenance)


def _read_npz(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    stored = read_npz(path)
    try:
        metadata = parse_json(str(stored.pop("metadata")))
        newer = metadata["format_version"] > WEIGHTS_VERSION
        arrays = {name: array.astype(np.float32) for name, array in stored.items()}
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(f"{path}: not a syncdiff weights file, or a damaged one") from error
    if newer:
        raise InputError(f"{path}: format version {metadata['format_version']} needs a newer syncdiff-jax")
    return metadata, arrays
