"""NIfTI and NRRD volumes, placed in millimetres where ITK, and so 3D Slicer, places them.

SimpleITK itself would add 250 MB to an install. It also reads no label names from a NIfTI header, ignores
an NRRD file's units, and unpacks whatever a file holds.
"""

import bz2
import gzip
import html
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from jaxtyping import Float

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.frames import Space, millimetres
from syncdiff_jax.io.reading import (
    MAX_FILE_BYTES,
    beside,
    check_file,
    check_unpacked,
    damage_as_error,
    decode,
    naming,
    without_warnings,
)

# Deflate cannot do better, so a gzip file that claims more is cut short.
_BEST_COMPRESSION = 1032
_MOST_HEADER_BYTES = 2**22
_NIFTI_UNITS = {1: "m", 3: "um"}
_SCANNER_FORM = 1
_LABEL = re.compile(
    r'<Label\b[^<>]{0,500}?\bKey="(\d{1,18})"[^<>]{0,500}>\s*+(?:<!\[CDATA\[(.{0,500}?)\]\]>|([^<]*))'
)
_NRRD_SPACES = {
    "left-posterior-superior": "LPS",
    "right-anterior-superior": "RAS",
    "lps": "LPS",
    "ras": "RAS",
}
_NRRD_ITEM_BYTES = {"double|64|long ?long": 8, "16|short": 2, "8|char": 1, "": 4}


class NoSegmentation(InputError):
    """The volume is an image."""


@dataclass(frozen=True, eq=False)
class Volume:
    """Voxels as they are stored. Segments that overlap lie in different layers.

    Attributes:
        names: of the labels, by their layer and value.
        scaling: the slope and intercept that turn a stored number into its value.
        doubt: where the header gives two places, which of them was taken.
    """

    layers: np.ndarray
    to_world: Float[np.ndarray, "4 4"]
    space: Space | None
    names: Mapping[tuple[int, int], str]
    scaling: tuple[float, float] = (1.0, 0.0)
    doubt: str = ""


def read_voxels(path: Path) -> Volume:
    check_file(path)
    is_nifti = path.name.lower().endswith((".nii", ".nii.gz"))
    with damage_as_error("a NIfTI file" if is_nifti else "an NRRD file"), without_warnings():
        volume = _read_nifti(path) if is_nifti else _read_nrrd(path)
        if not abs(np.linalg.det(volume.to_world)) > 0 or not np.isfinite(volume.to_world).all():
            raise InputError("is damaged: its voxels have no size or no place")
    return volume


def _read_nifti(path: Path) -> Volume:
    import nibabel

    image: Any = nibabel.load(path)
    header, stored = image.header, image.dataobj
    if len(image.shape) < 3 or math.prod(image.shape[3:]) > 1:
        raise NoSegmentation(f"is no segmentation: it has the shape {image.shape}, not three axes")
    check_unpacked(size := math.prod(image.shape) * stored.dtype.itemsize, MAX_FILE_BYTES)
    if size > path.stat().st_size * (_BEST_COMPRESSION if path.suffix.lower() == ".gz" else 1):
        raise EOFError
    to_world, doubt = _nifti_placement(header)
    to_world[:3] *= millimetres(_NIFTI_UNITS.get(header["xyzt_units"] % 8, "mm"))
    # TotalSegmentator and Connectome Workbench list their labels in an extension of the header.
    extensions = decode(b"".join(each.content for each in header.extensions).replace(b"\0", b""))
    names = {(0, int(key)): raw or html.unescape(text) for key, raw, text in _LABEL.findall(extensions)}
    layers = stored.get_unscaled().reshape(1, *image.shape[:3])
    space = "RAS" if header["sform_code"] or header["qform_code"] else None
    return Volume(layers, to_world, space, names, (float(stored.slope), float(stored.inter)), doubt)


def _nifti_placement(header: Any) -> tuple[Float[np.ndarray, "4 4"], str]:
    """ITK takes the sform only without shear, and only if it is the scanner's or there is no qform."""
    spacing = np.array(header.get_zooms()[:3], float)
    if not header["sform_code"]:
        return header.get_qform() if header["qform_code"] else np.diag([*spacing, 1.0]), ""
    sform = header.get_sform()
    axes = sform[:3, :3] / np.linalg.norm(sform[:3, :3], axis=0)
    is_sheared = not np.allclose(axes @ axes.T, np.eye(3), rtol=0, atol=1e-4)
    if header["qform_code"] and (is_sheared or header["sform_code"] != _SCANNER_FORM):
        chosen, name = header.get_qform(), "qform"
    else:
        chosen, name = sform.copy(), "sform"
        if not is_sheared:  # ITK refuses a sheared sform that has no qform beside it.
            chosen[:3, :3] = axes * spacing
    corners = np.c_[np.indices((2, 2, 2)).reshape(3, -1).T * header.get_data_shape()[:3], np.ones(8)]

    def differs(form: np.ndarray) -> bool:
        return bool(np.abs(corners @ (form - chosen).T).max() > spacing.min() / 2)

    if name == "sform" and differs(sform):
        return chosen, "its sform and pixdim give different voxel sizes; like 3D Slicer, we take pixdim's"
    if header["qform_code"] and (differs(sform) or differs(header.get_qform())):
        return chosen, f"its qform and sform differ; like 3D Slicer, we place it by the {name}"
    return chosen, ""


def _read_nrrd(path: Path) -> Volume:
    import nrrd

    with path.open("rb") as stream:
        lines = re.split(rb"(?<=\n)\r?\n", stream.read(_MOST_HEADER_BYTES), maxsplit=1)[0].splitlines()
        stream.seek(0)
        header = nrrd.read_header(stream)
        if name := header.get("data file") or header.get("datafile"):
            with naming(f"its data file {name[:80]!r}"):
                check_file(beside(path, name))
                with beside(path, name).open("rb") as detached:
                    _check_nrrd_size(header, detached)
        else:
            _check_nrrd_size(header, stream)
        data = nrrd.read_data(header, stream, str(path))
    names = _segment_names(header, decode(b"\n".join(lines)))
    axes = _nrrd_axes(header)
    in_space = [axis for axis, step in enumerate(axes) if np.isfinite(step).all()]
    is_layered = (
        names or "list" in header.get("kinds", ()) or data.size == math.prod(np.take(data.shape, in_space))
    )
    if len(in_space) != 3 or not (data.ndim == 3 or (data.ndim == 4 and is_layered)):
        raise NoSegmentation(f"is no segmentation: it has the shape {data.shape}, not three axes")
    to_world = np.eye(4)
    to_world[:3, :3], to_world[:3, 3] = (
        np.array([axes[axis] for axis in in_space]).T,
        header.get("space origin", 0),
    )
    if "axis mins" in header and "space origin" not in header:
        is_cell = np.take(header.get("centerings", ["cell"] * data.ndim), in_space) != "node"
        to_world[:3, 3] = np.nan_to_num(header["axis mins"][in_space] + is_cell * np.diag(to_world)[:3] / 2)
    units = header.get("space units") or np.take(header.get("units", [""] * data.ndim), in_space)
    to_world[:3] *= [[millimetres(unit)] for unit in units]
    if (space := header.get("space", "").lower()) in ("left-anterior-superior", "las"):
        to_world[1], space = -to_world[1], "lps"
    layers = np.moveaxis(data, in_space, [-3, -2, -1])
    return Volume(layers if data.ndim == 4 else layers[None], to_world, _NRRD_SPACES.get(space), names)


def _nrrd_axes(header: Mapping[str, Any]) -> list[Float[np.ndarray, " 3"]]:
    """Each axis's step in space. An axis that lists layers or channels has NaN."""
    none = np.full(3, np.nan)
    if "space directions" in header:
        return [none if step is None else np.array(step, float) for step in header["space directions"]]
    count = len(header["sizes"])
    spacings = np.array(header.get("spacings", np.ones(count)), float)
    is_other = ~np.isin(header.get("kinds", ["domain"] * count), ["domain", "space"]) | np.isnan(spacings)
    steps = iter(np.eye(count, 3))
    listing = is_other.argmax() if count > 3 else None
    return [
        none if axis == listing else np.nan_to_num(spacings[axis], nan=1) * next(steps)
        for axis in range(count)
    ]


def _check_nrrd_size(header: Mapping[str, Any], stream: BinaryIO) -> None:
    """pynrrd unpacks everything before it compares the size with the header's."""
    width = next(size for kind, size in _NRRD_ITEM_BYTES.items() if re.search(kind, header["type"]))
    check_unpacked(left := math.prod(header["sizes"].tolist()) * width, MAX_FILE_BYTES)
    if not header["encoding"].startswith(("gz", "bz")):
        return
    start, skipped = stream.tell(), header.get("line skip", header.get("lineskip", 0))
    for _ in zip(range(skipped), stream, strict=False):
        pass
    unpacked = (gzip if header["encoding"].startswith("gz") else bz2).open(stream)
    # `byte skip` may pass over another format's header.
    while left + _MOST_HEADER_BYTES >= 0 and (block := unpacked.read(2**20)):
        left -= len(block)
    if left + _MOST_HEADER_BYTES < 0:
        raise InputError("is damaged: it unpacks to more than it claims")
    stream.seek(start)


def _segment_names(header: Mapping[str, Any], text: str) -> dict[tuple[int, int], str]:
    """From the header's `text`, since pynrrd drops every letter beyond ASCII.

    Slicer once gave each segment a layer of its own, and named neither layer nor value.
    """
    return {
        (
            int(header.get(f"Segment{at}_Layer", at)),
            int(header.get(f"Segment{at}_LabelValue", 1)),
        ): name.strip()
        for at, name in re.findall(r"(?m)^Segment(\d+)_Name:=(.*)", text)
    }
