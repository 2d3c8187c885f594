"""Segmentations as surfaces, in their volume's world coordinates."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.meshes.arrays import MeshArrays, checked
from syncdiff_jax.io.meshes.voxels import NoSegmentation, Volume, read_voxels

VOLUME_SUFFIXES = (".nii", ".nii.gz", ".seg.nrrd", ".nrrd", ".nhdr")
MAX_SURFACE_VERTICES = 6_000_000
MAX_LABELS = 65_535
# With more values than this, a volume is an image unless its values come in runs.
_FEW_LABELS = 200
_SAMPLED_PLANES = 16
_MOST_LISTED = 12
# In voxels. It takes off the stairs, and no voxel changes sides, so thin walls stay.
_SMOOTHING, _MARGIN = 1.0, 0.05
# A rounded end that only touches the border has at most half as many voxels in the last plane as in the one
# before it, and a rod that lies along it has 0.71 times as many.
_CUT_RATIO = 0.75
# As shares of the surface: a smaller cut does not matter, and a larger one is a box that fills its volume.
_SMALLEST_CUT, _LARGEST_CUTS = 2.5e-3, 0.4

Label = int | str | None

_log = logging.getLogger(__name__)


class _Segment(NamedTuple):
    name: str
    value: int
    layer: int
    stored: list[float]


def volume_suffix(path: Path) -> str:
    """Empty for any other file."""
    return next((suffix for suffix in VOLUME_SUFFIXES if path.name.lower().endswith(suffix)), "")


def read_volume(path: Path, label: Label = None) -> MeshArrays:
    """The closed surface around one label's voxels.

    Args:
        label: a value, a name that the header gives, or `all`. One label alone needs none.
    """
    volume = read_voxels(path)
    surface = _surface(_chosen(volume, label), volume.to_world)
    if volume.doubt:
        _log.warning("%s: %s", path, volume.doubt)
    return replace(surface, space=volume.space)


def is_image(path: Path) -> bool:
    """Whether a volume holds intensities. A damaged one does not, so that its fault is reported."""
    try:
        _segments(read_voxels(path))
    except (InputError, MemoryError) as error:
        return isinstance(error, NoSegmentation)
    return False


def _segments(volume: Volume) -> list[_Segment]:
    """The labels that some voxel has. Saving with a scale leaves them near whole numbers: 0.988 for 1."""
    if volume.layers.dtype.kind not in "biuf":
        raise NoSegmentation("is no segmentation: its voxels are not plain numbers")
    image, found = (
        NoSegmentation("is no segmentation: it holds intensities, not labels; segment it first"),
        [],
    )
    for index, layer in enumerate(volume.layers):
        if _is_noisy(layer.T[:: -(-len(layer.T) // _SAMPLED_PLANES)]):
            raise image
        stored: set[float] = set()
        for plane in layer.T:
            stored.update(np.unique(_runs(plane)[0]).tolist())
            if len(stored) > MAX_LABELS:
                raise image
        slope, intercept = volume.scaling
        labels: dict[int, list[float]] = {}
        for each in sorted(stored):
            labels.setdefault(round(np.nan_to_num(each * slope + intercept)), []).append(each)
        if any((own[-1] - own[0]) * abs(slope) > 2e-3 for own in labels.values()):
            raise image
        found += [
            _Segment(volume.names.get((index, value), ""), value, index, labels[value])
            for value in sorted(labels.keys() - {0})
        ]
    return found


def _runs(voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value and the length of each run of equal voxels. NaN is background."""
    flat = np.where(np.isnan(voxels), 0, voxels).ravel() if voxels.dtype.kind == "f" else voxels.ravel()
    starts = np.flatnonzero(np.r_[True, flat[1:] != flat[:-1]])
    return flat[starts], np.diff(starts, append=len(flat))


def _is_noisy(planes: np.ndarray) -> bool:
    """An atlas has many values too, but most of them fill regions."""
    values, lengths = _runs(planes)
    _, value, runs = np.unique(values, return_inverse=True, return_counts=True)
    return len(runs) > _FEW_LABELS and bool(np.median(np.bincount(value, lengths) / runs) < 1.5)


def _chosen(volume: Volume, label: Label) -> Bool[np.ndarray, "i j k"]:
    if not (segments := _segments(volume)):
        raise InputError("is an empty segmentation")
    wanted = str(label).strip().casefold()
    chosen = [each for each in segments if wanted == each.name.casefold()] if label is not None else segments
    chosen = chosen or [each for each in segments if wanted in ("all", str(each.value))]
    if not chosen or (len(chosen) > 1 and wanted != "all"):
        listed = ", ".join(
            f"{value} ({name})" if name else str(value) for name, value, *_ in segments[:_MOST_LISTED]
        )
        fault = "several labels" if label is None else f"no single label {label!r}"
        raise InputError(
            f"has {fault}: choose one of {listed}{', …' * (len(segments) > _MOST_LISTED)}, "
            "or all, with --label"
        )
    mask = np.zeros(volume.layers.shape[1:], bool, order="F")
    for index, layer in enumerate(volume.layers):
        stored = np.array(
            [value for each in chosen if each.layer == index for value in each.stored], layer.dtype
        )
        for plane, marked in zip(layer.T, mask.T, strict=True):
            marked |= plane == stored[0] if len(stored) == 1 else np.isin(plane, stored)
    return mask


def _surface(whole: Bool[np.ndarray, "i j k"], to_world: Float[np.ndarray, "4 4"]) -> MeshArrays:
    from scipy.ndimage import gaussian_filter
    from skimage.measure import marching_cubes

    spans = [np.flatnonzero(whole.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    mask = np.pad(whole[tuple(slice(span[0], span[-1] + 1) for span in spans)], 1)
    # Marching cubes makes a vertex wherever two neighbours differ.
    count = sum(int(np.count_nonzero(np.diff(mask, axis=axis))) for axis in range(3))
    if count > MAX_SURFACE_VERTICES:
        raise InputError(
            f"its surface would have {count:,} vertices, more than the limit of {MAX_SURFACE_VERTICES:,}; "
            "remove specks from the segmentation, or resample it to larger voxels"
        )
    # Smoothing would round a cut off, unless the label goes on beyond it.
    cuts, continued = _cuts(whole, count), mask.copy()
    for axis, end in cuts:
        planes = np.moveaxis(continued, axis, 0)
        planes[end] = planes[-2 if end else 1]
    field = gaussian_filter(continued, _SMOOTHING, output=np.float32, mode="nearest")
    field[continued & ~mask] = 0
    np.maximum(field, 0.5 + _MARGIN, out=field, where=mask)
    np.minimum(field, 0.5 - _MARGIN, out=field, where=~mask)
    points, faces = marching_cubes(field, 0.5, gradient_direction="ascent")[:2]
    is_beyond = np.zeros(len(points), bool)
    for axis, end in cuts:
        is_beyond |= points[:, axis] > mask.shape[axis] - 2 if end else points[:, axis] < 1
    with np.errstate(all="ignore"):  # What a damaged header makes infinite is refused below.
        points = (points + np.array([span[0] - 1.0 for span in spans])) @ to_world[:3, :3].T + to_world[:3, 3]
        surface = checked(points, faces if np.linalg.det(to_world) > 0 else faces[:, ::-1])
    return replace(surface, is_cap=is_beyond[faces].any(axis=1)) if cuts else surface


def _cuts(mask: Bool[np.ndarray, "i j k"], surface: int) -> list[tuple[int, int]]:
    """The axis and end, 0 or −1, of each side of the volume through which the label leaves it.

    A volume that was cropped to its label touches it on every side, and cuts it on none.
    """
    areas = {}
    for axis in range(3):
        planes = np.moveaxis(mask, axis, 0)
        for end, (last, before) in ((0, (planes[0], planes[1:2])), (-1, (planes[-1], planes[-2:-1]))):
            if (area := np.count_nonzero(last)) > max(_CUT_RATIO * before.sum(), _SMALLEST_CUT * surface):
                areas[axis, end] = area
    return list(areas) if sum(areas.values()) < _LARGEST_CUTS * surface else []
