"""An encoder's settings and parameters together, and their file format."""

import json
import logging
import zipfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from syncdiff_jax.choices import SHIPPED, shipped_weights
from syncdiff_jax.encoder.parameters import (
    GRADIENT_FORMS,
    MIN_TIME,
    Params,
    flatten,
    parameter_shapes,
    unflatten,
)
from syncdiff_jax.encoder.urssm import read_urssm
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.descriptors import INPUT_CHANNELS
from syncdiff_jax.io.files import atomic_write

if TYPE_CHECKING:
    from syncdiff_jax.encoder.diffusion_net import DiffusionNet
    from syncdiff_jax.encoder.own_model import OwnModel

# Version 2 is that of a model of one's own. DiffusionNet's weights are written as version 1.
WEIGHTS_VERSION = 2
WEIGHTS_FILE = "weights.npz"
# At unit area: from about an edge's length to half the shape.
_SPREAD_TIMES = (1e-4, 1e-1)

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Architecture:
    """What a set of parameters needs in order to be used.

    Attributes:
        model: the name of a model of one's own. Of the other settings, only `inputs` then holds.
        module: that model. It is code, so no file stores it.
    """

    inputs: str = "wks"
    gradient_form: str = "rotation_invariant"
    width: int = 128
    blocks: int = 4
    features: int = 256
    model: str = ""
    module: "OwnModel | None" = None

    def stored(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "module" and value != ""}

    def network(self, dropout: float = 0.0, mixed_precision: bool = False) -> "DiffusionNet | OwnModel":
        from syncdiff_jax.encoder.diffusion_net import DiffusionNet

        if self.module:
            return self.module
        if self.model:
            raise InputError(
                f"these are the weights of {self.model}, a model of one's own. "
                "Only `train` and `evaluate` can use them, from Python and with model=..."
            )
        return DiffusionNet(
            self.width, self.blocks, self.features, dropout, self.gradient_form, mixed_precision
        )

    def parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        return parameter_shapes(INPUT_CHANNELS[self.inputs], self.width, self.blocks, self.features)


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


def with_model(weights: Weights, model: "OwnModel | None") -> Weights:
    """The weights, ready for use with DiffusionNet or with a model of one's own that they must fit."""
    if model is None:
        weights.architecture.network()
        return weights
    stored, wanted = {name: a.shape for name, a in flatten(weights.params).items()}, model.parameter_shapes()
    trained = weights.architecture.model or "DiffusionNet"
    for name in sorted(stored.keys() | wanted.keys()):
        if stored.get(name) != wanted.get(name):
            raise InputError(
                f"the weights are those of {trained}, and do not fit {model.name}: the parameter {name} is "
                f"{stored.get(name, 'absent')} in them, and {wanted.get(name, 'absent')} in the model"
            )
    if weights.architecture.model not in ("", model.name):
        _log.warning("the weights were trained in %s, and are now used in %s", trained, model.name)
    return replace(weights, architecture=replace(weights.architecture, model=model.name, module=model))


def save_weights(path: str | Path, weights: Weights) -> None:
    """Writes an `.npz` with one array for each parameter and JSON under `metadata`; no pickle."""
    metadata = {
        "format_version": WEIGHTS_VERSION if weights.architecture.model else 1,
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
    try:
        architecture = Architecture(**metadata["architecture"])
        fits = architecture.gradient_form in GRADIENT_FORMS and architecture.blocks < len(arrays)
        fits = fits and architecture.parameter_shapes() == {name: a.shape for name, a in arrays.items()}
        fits = fits or (bool(architecture.model) and architecture.inputs in INPUT_CHANNELS)
    except (KeyError, TypeError):
        fits = False
    if not fits:
        raise InputError(f"{path}: the arrays are not those of the DiffusionNet that the file describes")
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise InputError(f"{path}: the weights hold NaN or infinity")
    params, provenance = unflatten(arrays), metadata.get("provenance", {})
    if path.parent == SHIPPED and "trained_on" not in provenance:
        provenance["trained_on"] = json.loads((SHIPPED / "trained_on.json").read_bytes()).get(path.stem, {})
    return Weights(architecture, params.get("params", {}) if architecture.model else params, provenance)


def _read_npz(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with path.open("rb") as stream, np.load(stream) as stored:
            metadata = json.loads(str(stored["metadata"]))
            newer = metadata["format_version"] > WEIGHTS_VERSION
            arrays = {name: stored[name].astype(np.float32) for name in stored if name != "metadata"}
    except (EOFError, KeyError, ValueError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: not a syncdiff weights file, or a damaged one") from error
    if newer:
        raise InputError(f"{path}: format version {metadata['format_version']} needs a newer syncdiff-jax")
    return metadata, arrays
