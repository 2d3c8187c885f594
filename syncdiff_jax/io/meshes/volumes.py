"""Segmentations in NIfTI and NRRD files, as surfaces in the volume's world coordinates."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from syncdiff_jax.errors import InputError
from syncdiff_jax.io import reading
from syncdiff_jax.io.meshes.arrays import MeshArrays, Space, checked
from syncdiff_jax.io.reading import check_file, damage_as_error, naming, read_bytes, without_warnings

VOLUME_SUFFIXES = (".nii", ".nii.gz", ".seg.nrrd", ".nrrd", ".nhdr")
_MOST_BYTES = 2**33
# A volume with more values than this holds intensities. An 8-bit image has at most 256.
_MOST_LABELS = 200
_MOST_LISTED = 12
# In voxels. It takes off the stairs, and no voxel changes sides, so thin walls stay.
_SMOOTHING, _MARGIN = 1.0, 0.05
_SPACES: dict[str, Space] = {
    "left-posterior-superior": "LPS",
    "right-anterior-superior": "RAS",
    "lps": "LPS",
    "ras": "RAS",
}

Label = int | str | None


class NoSegmentation(InputError):
    """The volume is an image."""


@dataclass(frozen=True, eq=False)
class _Volume:
    """Segments that overlap lie in different layers. `names` has each one's layer and value."""

    layers: np.ndarray
    to_world: Float[np.ndarray, "4 4"]
    space: Space | None
    names: tuple[tuple[str, int, int], ...] = ()


def volume_suffix(path: Path) -> str:
    """Empty for any other file."""
    return next((suffix for suffix in VOLUME_SUFFIXES if path.name.lower().endswith(suffix)), "")


def read_volume(path: Path, label: Label = None) -> MeshArrays:
    """The closed surface around one label's voxels.

    Args:
        label: a value, the name of one of 3D Slicer's segments, or `all`. One label alone needs none.
    """
    volume = _read(path)
    return replace(_surface(_chosen(volume, label), volume.to_world), space=volume.space)


def is_image(path: Path) -> bool:
    """Whether a volume holds intensities. A damaged one does not, so that its fault is reported."""
    try:
        _segments(_read(path))
    except InputError as error:
        return isinstance(error, NoSegmentation)
    return False


def _read(path: Path) -> _Volume:
    read_bytes(path)  # For its messages on a file that is missing, empty or a pointer.
    is_nifti = volume_suffix(path).startswith(".nii")
    with damage_as_error("a NIfTI file" if is_nifti else "an NRRD file"), without_warnings():
        volume = _read_nifti(path) if is_nifti else _read_nrrd(path)
        if not abs(np.linalg.det(volume.to_world)) > 0 or not np.isfinite(volume.to_world).all():
            raise InputError("is damaged: its voxels have no size or no place")
    return volume


def _read_nifti(path: Path) -> _Volume:
    import nibabel

    image: Any = nibabel.load(path)
    if len(image.shape) < 3 or math.prod(image.shape[3:]) > 1:
        raise NoSegmentation(f"is no segmentation: it has the shape {image.shape}, not three axes")
    _check_size(image.shape, image.get_data_dtype().itemsize)
    header, to_world = image.header, image.affine
    is_placed = bool(header["sform_code"] or header["qform_code"])
    # The standard leaves such a volume as it lies, where NiBabel would mirror it.
    to_world = to_world if is_placed else np.diag([*header.get_zooms()[:3], 1.0])
    layers = np.asanyarray(image.dataobj).reshape(1, *image.shape[:3])
    return _Volume(layers, to_world, "RAS" if is_placed else None)


def _read_nrrd(path: Path) -> _Volume:
    import nrrd

    with path.open("rb") as stream:
        header = nrrd.read_header(stream)
        if beside := header.get("data file") or header.get("datafile"):
            with naming(f"its data file {beside[:80]!r}"):
                check_file(reading.beside(path, beside))
        _check_size(header["sizes"].tolist(), 1)
        data = nrrd.read_data(header, stream, str(path))
    names = _segment_names(header, path)
    if data.ndim != 3 and not (data.ndim == 4 and (names or len(data) == 1)):
        raise NoSegmentation(f"is no segmentation: it has the shape {data.shape}, not three axes")
    to_world = np.eye(4)
    axes = header.get("space directions", np.diag(header.get("spacings", np.ones(3))[-3:]))
    to_world[:3, :3], to_world[:3, 3] = np.array(list(axes)[-3:], float).T, header.get("space origin", 0)
    if (space := header.get("space", "").lower()) in ("left-anterior-superior", "las"):
        to_world[1], space = -to_world[1], "lps"
    return _Volume(data.reshape(-1, *data.shape[-3:]), to_world, _SPACES.get(space), names)


def _segment_names(header: Mapping[str, Any], path: Path) -> tuple[tuple[str, int, int], ...]:
    """Slicer once gave each segment a layer of its own, and named neither layer nor value."""
    with path.open("rb") as stream:
        # The library drops every letter beyond ASCII.
        text = b"".join(iter(lambda: stream.readline().rstrip(b"\r\n").join([b"", b"\n"]), b"\n"))
    found = re.findall(r"(?m)^Segment(\d+)_Name:=(.*)", text.decode(errors="replace"))
    return tuple(
        (
            name.strip(),
            int(header.get(f"Segment{at}_Layer", at)),
            int(header.get(f"Segment{at}_LabelValue", 1)),
        )
        for at, name in found
    )


def _check_size(shape: tuple[int, ...], item_size: int) -> None:
    if math.prod(shape) * item_size > _MOST_BYTES:
        raise InputError(f"unpacks to more than the limit of {_MOST_BYTES // 2**30} GiB; crop it")


def _segments(volume: _Volume) -> list[tuple[str, int, int]]:
    """The name, layer and value of each label that some voxel has."""
    if volume.layers.dtype.kind not in "biuf":
        raise NoSegmentation("is no segmentation: its voxels are not plain numbers")
    names, found = {(layer, value): name for name, layer, value in volume.names}, []
    for index, layer in enumerate(volume.layers):
        values: set[float] = set()
        for plane in layer.T:
            values.update(np.unique(np.nan_to_num(plane[plane != 0])).tolist())
            if len(values) > _MOST_LABELS or any(abs(value - round(value)) > 1e-3 for value in values):
                raise NoSegmentation("is no segmentation: it holds intensities, not labels; segment it first")
        found += [
            (names.get((index, value), ""), index, value) for value in sorted({*map(round, values)} - {0})
        ]
    return found


def _chosen(volume: _Volume, label: Label) -> Bool[np.ndarray, "i j k"]:
    if not (segments := _segments(volume)):
        raise InputError("is an empty segmentation")
    wanted = str(label).strip().casefold()
    chosen = [each for each in segments if wanted == each[0].casefold()] if label is not None else segments
    chosen = chosen or [each for each in segments if wanted in ("all", str(each[2]))]
    if not chosen or (len(chosen) > 1 and wanted != "all"):
        listed = ", ".join(
            f"{value} ({name})" if name else str(value) for name, _, value in segments[:_MOST_LISTED]
        )
        fault = "several labels" if label is None else f"no single label {label!r}"
        raise InputError(
            f"has {fault}: choose one of {listed}{', …' * (len(segments) > _MOST_LISTED)}, "
            "or all, with --label"
        )
    mask = np.zeros(volume.layers.shape[1:], bool, order="F")
    for _, layer, value in chosen:
        mask |= (volume.layers[layer] >= value - 0.25) & (volume.layers[layer] <= value + 0.25)
    return mask


def _surface(mask: Bool[np.ndarray, "i j k"], to_world: Float[np.ndarray, "4 4"]) -> MeshArrays:
    from scipy.ndimage import gaussian_filter
    from skimage.measure import marching_cubes

    spans = [np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    # The border closes a label that the volume's edge cuts off.
    mask = np.pad(mask[tuple(slice(span[0], span[-1] + 1) for span in spans)], 1)
    field = gaussian_filter(mask, _SMOOTHING, output=np.float32, mode="constant")
    np.maximum(field, 0.5 + _MARGIN, out=field, where=mask)
    np.minimum(field, 0.5 - _MARGIN, out=field, where=~mask)
    points, faces = marching_cubes(field, 0.5, gradient_direction="ascent")[:2]
    with np.errstate(all="ignore"):  # What a damaged header makes infinite is refused below.
        points = (points + np.array([span[0] - 1.0 for span in spans])) @ to_world[:3, :3].T + to_world[:3, 3]
        return checked(points, faces if np.linalg.det(to_world) > 0 else faces[:, ::-1])
