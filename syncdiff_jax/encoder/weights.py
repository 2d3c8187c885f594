"""An encoder's settings and parameters together, and their file format."""

import json
import logging
import zipfile
from dataclasses import asdict, dataclass, field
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
from syncdiff_jax.files import atomic_write
from syncdiff_jax.geometry.descriptors import INPUT_CHANNELS

if TYPE_CHECKING:
    from syncdiff_jax.encoder.diffusion_net import DiffusionNet

WEIGHTS_VERSION = 1
WEIGHTS_FILE = "weights.npz"
# At unit area: from about an edge's length to half the shape.
_SPREAD_TIMES = (1e-4, 1e-1)

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Architecture:
    """What a set of parameters needs in order to be used."""

    inputs: str = "wks"
    gradient_form: str = "rotation_invariant"
    width: int = 128
    blocks: int = 4
    features: int = 256

    def network(self, dropout: float = 0.0, mixed_precision: bool = False) -> "DiffusionNet":
        from syncdiff_jax.encoder.diffusion_net import DiffusionNet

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
    def knows_one_hand(self) -> bool:
        """Training reflected some of its shapes, such as the left bones among right ones."""
        return bool(self.provenance.get("reflected_shapes"))


def random_weights(architecture: Architecture, seed: int, spread_times: bool = False) -> Weights:
    """Distributed as `DiffusionNet.init` would, but drawn on the host, which saves a compilation.

    With `spread_times`, the channels diffuse over every scale from the start, where they else begin at none.
    """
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


def save_weights(path: str | Path, weights: Weights) -> None:
    """Writes an `.npz` with one array for each parameter and JSON under `metadata`; no pickle."""
    metadata = {
        "format_version": WEIGHTS_VERSION,
        "architecture": asdict(weights.architecture),
        "provenance": weights.provenance,
    }
    with atomic_write(Path(path)) as stream:
        np.savez(stream, metadata=json.dumps(metadata), **flatten(weights.params))


def load_weights(source: str | Path) -> Weights:
    """Reads shipped weights by name, a run's folder, a weights file, or a URSSM `.pth` file."""
    if isinstance(source, str) and source in shipped_weights():
        if Path(source, WEIGHTS_FILE).is_file():
            _log.warning(
                "using the shipped weights %s; for the folder of that name, write ./%s", source, source
            )
        source = SHIPPED / f"{source}.npz"
    path = Path(source).expanduser()
    path = path / WEIGHTS_FILE if path.is_dir() else path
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
    except (KeyError, TypeError):
        fits = False
    if not fits:
        raise InputError(f"{path}: the arrays are not those of the DiffusionNet that the file describes")
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise InputError(f"{path}: the weights hold NaN or infinity")
    return Weights(architecture, unflatten(arrays), metadata.get("provenance", {}))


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
