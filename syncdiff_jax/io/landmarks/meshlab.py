"""MeshLab's picked points: `.pp`."""

from xml.etree import ElementTree

import numpy as np

from syncdiff_jax.io.landmarks.model import Landmarks, coordinates
from syncdiff_jax.io.reading import damage_as_error, parse_xml


def read_picked_points(text: str) -> Landmarks:
    with damage_as_error("MeshLab's picked points"):
        points = list(parse_xml(text.encode()).iter("point"))
    rows = [
        [np.nan] * 3
        if point.get("active") == "0"
        else coordinates([point.attrib[axis] for axis in "xyz" if axis in point.attrib], f"point {number}")
        for number, point in enumerate(points, 1)
    ]
    return Landmarks.of(rows, [point.get("name", "") for point in points])


def write_picked_points(landmarks: Landmarks) -> str:
    root, rows = ElementTree.Element("PickedPoints"), np.nan_to_num(landmarks.positions).tolist()
    for row, label, present in zip(rows, landmarks.labels, landmarks.present, strict=True):
        position = dict(zip("xyz", map(repr, row), strict=True))
        ElementTree.SubElement(root, "point", position, name=label, active=str(int(present)))
    ElementTree.indent(root, " ")
    return f"<!DOCTYPE PickedPoints>\n{ElementTree.tostring(root, 'unicode')}\n"
