"""Reads the encoder out of a URSSM `.pth` checkpoint, without PyTorch and without running its pickle."""

import pickle
import zipfile
from collections import OrderedDict
from pathlib import Path
from typing import Any

import numpy as np

from syncdiff_jax.encoder.parameters import MIN_TIME
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.descriptors import INPUT_CHANNELS

_STORAGE_TYPES = {"FloatStorage": "<f4", "DoubleStorage": "<f8", "HalfStorage": "<f2", "LongStorage": "<i8"}


def read_urssm(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The architecture's settings, and the parameters under our names."""
    try:
        with zipfile.ZipFile(path) as archive:
            tensors = _TensorUnpickler(archive).load()["networks"]["feature_extractor"]
        return _convert({name.removeprefix("module."): value for name, value in tensors.items()})
    except zipfile.BadZipFile as error:
        raise InputError(f"{path}: cut short, or not a checkpoint of PyTorch 1.6 or later") from error
    except pickle.UnpicklingError as error:
        raise InputError(f"{path}: {error}") from error
    except (AttributeError, EOFError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: holds no URSSM DiffusionNet under networks/feature_extractor") from error


class _TensorUnpickler(pickle.Unpickler):
    """Builds containers and arrays, and refuses every other object."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._folder = archive.namelist()[0].split("/")[0]
        super().__init__(archive.open(f"{self._folder}/data.pkl"))

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return OrderedDict
        if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
            return lambda storage, offset, size, stride, *_: _view(storage, offset, size, stride)
        if module == "torch" and name in _STORAGE_TYPES:
            return name
        raise pickle.UnpicklingError(
            f"holds {module}.{name}, which is code and not a tensor; nothing was run"
        )

    def persistent_load(self, pid: Any) -> np.ndarray:
        _, storage_type, key, *_ = pid
        return np.frombuffer(self._archive.read(f"{self._folder}/data/{key}"), _STORAGE_TYPES[storage_type])


def _view(storage: np.ndarray, offset: int, size: tuple[int, ...], stride: tuple[int, ...]) -> np.ndarray:
    # Unlike `as_strided`, this constructor checks that the view stays inside the buffer.
    item = storage.itemsize
    return np.ndarray(size, storage.dtype, storage, offset * item, [step * item for step in stride])


def urssm_names(blocks: int) -> dict[str, str]:
    """URSSM's name for each of our parameters."""
    layers, names = {"embed": "first_linear", "head": "last_linear"}, {}
    for index in range(blocks):
        ours, theirs = f"block_{index}", f"blocks.{index}"
        layers |= {f"{ours}.mlp_{n}": f"{theirs}.mlp.miniMLP_linear_{n:03d}" for n in range(3)}
        names[f"{ours}.time"] = f"{theirs}.diffusion.diffusion_time"
        names[f"{ours}.gradient_real"] = f"{theirs}.gradient_features.A_re.weight"
        names[f"{ours}.gradient_imaginary"] = f"{theirs}.gradient_features.A_im.weight"
    for ours, theirs in layers.items():
        names |= {f"{ours}.kernel": f"{theirs}.weight", f"{ours}.bias": f"{theirs}.bias"}
    return names


def _convert(tensors: dict[str, np.ndarray]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    blocks = sum(name.endswith("diffusion_time") for name in tensors)
    arrays = {ours: tensors[theirs] for ours, theirs in urssm_names(blocks).items()}
    # URSSM raises the times to their floor at the start of a forward pass, so after it saves them.
    arrays |= {name: np.maximum(array, MIN_TIME) for name, array in arrays.items() if name.endswith("time")}
    width, channels = arrays["embed.kernel"].shape
    settings = {
        "inputs": {INPUT_CHANNELS[kind]: kind for kind in ("wks", "hks", "xyz")}[channels],
        "gradient_form": "urssm",
        "width": width,
        "blocks": blocks,
        "features": len(arrays["head.bias"]),
    }
    return settings, {name: array.astype(np.float32) for name, array in arrays.items()}
