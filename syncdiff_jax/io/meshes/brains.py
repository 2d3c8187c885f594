"""GIFTI and FreeSurfer surfaces. NiBabel reads them, once the sizes that they claim have been checked."""

import base64
import io
import math
import re
import struct
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.frames import Space, surface_space
from syncdiff_jax.io.meshes.arrays import MeshArrays, checked
from syncdiff_jax.io.reading import (
    beside,
    check_file,
    check_unpacked,
    damage_as_error,
    naming,
    parse_xml,
    without_warnings,
)

_POINTS, _TRIANGLES = "NIFTI_INTENT_POINTSET", "NIFTI_INTENT_TRIANGLE"
_FREESURFER_HEADER = re.compile(rb"\xff\xff\xfe[^\n]*\n[^\n]*\n(.{8})", re.DOTALL)
_FOOTER_BYTES = 2**13
_IN_SCANNER_FRAME = struct.pack(">2i", 2, 1)


def read_gifti(path: Path, data: bytes) -> MeshArrays:
    """The coordinates as they are stored, which are RAS. None of the file's transforms is applied."""
    from nibabel.gifti import GiftiImage

    with damage_as_error("a GIFTI file"), without_warnings():
        root = parse_xml(data)
        points, triangles = (root.findall(f"DataArray[@Intent='{kind}']") for kind in (_POINTS, _TRIANGLES))
        if len(points) != 1 or len(triangles) > 1:
            cause = "several surfaces" if points else "no vertices, only values or labels for them"
            raise InputError(f"holds {cause}; name a file with one surface, such as a .surf.gii")
        check_unpacked(sum(map(_claimed_bytes, points + triangles)))
        space = _gifti_frame(root, points[0])
        # NiBabel unpacks every array without a limit, so it is given only these, checked.
        surface = Element("GIFTI")
        surface.extend([_checked_array(path, array) for array in points + triangles])
        stream = io.BytesIO(tostring(surface))
        stream.name = str(path)
        tables = [np.array(array.data) for array in GiftiImage.from_stream(stream).darrays]
        if any(table.ndim != 2 or table.shape[1] != 3 for table in tables):
            raise InputError("is damaged: its vertices and triangles must have 3 columns")
        return checked(tables[0], tables[1] if triangles else None, space=space)


def _gifti_frame(root: Element, points: Element) -> Space:
    """`mris_convert` keeps FreeSurfer's own frame, which it calls unknown, and notes the volume's place."""
    notes = {note.findtext("Name", "").strip(): note.findtext("Value", "") for note in root.iter("MD")}
    keys = [f"VolGeom{vector}_{axis}" for vector in "XYZC" for axis in "RAS"]
    is_unknown = "UNKNOWN" in points.findtext("CoordinateSystemTransformMatrix/DataSpace", "UNKNOWN")
    if is_unknown and notes.keys() >= set(keys):
        return surface_space([float(notes[key]) for key in keys])
    return "RAS"


def _claimed_bytes(array: Element) -> int:
    return 8 * math.prod(
        abs(int(array.attrib[f"Dim{axis}"])) for axis in range(int(array.attrib["Dimensionality"]))
    )


def _checked_array(path: Path, array: Element) -> Element:
    (content,) = array.findall("Data")
    encoding, size = array.attrib["Encoding"], _claimed_bytes(array)
    if "External" in encoding:
        with naming(f"its data file {array.attrib['ExternalFileName'][:80]!r}"):
            check_file(beside(path, array.attrib["ExternalFileName"]))
    elif "gz" in encoding.lower():
        unpacked = zlib.decompressobj().decompress(base64.b64decode(content.text or ""), size + 1)
        if len(unpacked) > size:
            raise InputError("is damaged: an array unpacks to more than it claims")
    array[:] = [content]
    return array


def read_freesurfer(path: Path, data: bytes) -> MeshArrays:
    """In the surface's own frame, which the footer places in the scanner's."""
    from nibabel.freesurfer import read_geometry

    header = _FREESURFER_HEADER.match(data)
    if not header or (end := header.end() + 12 * sum(struct.unpack(">2I", header[1]))) > len(data):
        raise InputError("is cut short: it does not hold the vertices and faces that it promises")
    with damage_as_error("a FreeSurfer surface"):
        return checked(*read_geometry(path), space=_frame(data[end:]))


def _frame(footer: bytes) -> Space:
    if footer.startswith(_IN_SCANNER_FRAME):
        return "RAS"
    number = rb"\s+([-+]?\d{1,9}(?:\.\d*)?(?:e-\d+|e\+?0*[0-4])?)"
    is_valid = re.search(rb"valid *= *1\b", footer[:_FOOTER_BYTES])
    vectors = (
        re.search(b"\n%cras *=" % name + 3 * number + rb"(?!\S)", footer[:_FOOTER_BYTES]) for name in b"xyzc"
    )
    return surface_space(
        [float(each) for found in vectors for each in (found.groups() if found and is_valid else (0, 0, 0))]
    )
