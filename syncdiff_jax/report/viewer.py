"""One HTML file, with everything inside it, that shows a map on its two meshes."""

import base64
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int, UInt8

from syncdiff_jax.formats.landmarks import Landmarks
from syncdiff_jax.report.pages import escaped, resource, save_page
from syncdiff_jax.report.pose import Pose
from syncdiff_jax.report.shading import point_radius


@dataclass(frozen=True, eq=False)
class Shown:
    """One of the two meshes, or a simpler one in its place. Points are in the files' coordinates.

    Attributes:
        numbers: each vertex's index in the file.
        matches, landings: its match, as an index in the other file and as a point on that surface.
    """

    name: str
    posed: Pose
    colours: UInt8[np.ndarray, "n 3"]
    numbers: Int[np.ndarray, " n"]
    matches: Int[np.ndarray, " n"]
    landings: Float[np.ndarray, "n 3"]
    landmarks: Landmarks | None


def save_viewer(
    path: Path,
    source: Shown,
    target: Shown,
    caption: str,
    *,
    confidence: Float[np.ndarray, " n"],
    aligned: Float[np.ndarray, "n 3"],
    registered: Float[np.ndarray, "n 3"],
    mirrored: bool,
) -> None:
    """`aligned` and `registered` are the source's vertices after the similarity, and after deforming."""
    # Only numbers and base64 go into the script. Users' text goes into the markup, escaped.
    data = {
        "sides": [_side(source, target), _side(target, source)],
        "registered": _encoded(target.posed.frame.place(registered), "<f4"),
        "mirrored": bool(mirrored),
        "measures": {
            "confidence": {"values": _encoded(confidence, "<f4"), "best": 1, "worst": 0},
            "distance": _distances(registered - source.landings, target),
            "deformation": _distances(registered - aligned, target),
        },
    }
    save_page(
        path,
        "viewer.html",
        source=escaped(source.name),
        target=escaped(target.name),
        source_landmarks=_pins(source.landmarks),
        target_landmarks=_pins(target.landmarks),
        caption=escaped(caption),
        data=json.dumps(data),
        script=resource("viewer.js"),
    )


def _side(shown: Shown, other: Shown) -> dict[str, Any]:
    posed, landmarks = shown.posed, shown.landmarks or Landmarks.of([])
    return {
        "vertices": _encoded(posed.mesh.vertices, "<f4"),
        "faces": _encoded(posed.mesh.faces, "<u4"),
        "colours": _encoded(shown.colours, "u1"),
        "numbers": _encoded(shown.numbers, "<u4"),
        "matches": _encoded(shown.matches, "<u4"),
        "landings": _encoded(other.posed.frame.place(shown.landings), "<f4"),
        "landmarks": posed.frame.place(landmarks.positions[landmarks.present]).tolist(),
        "pointRadius": point_radius(posed) if posed.mesh.is_point_cloud else 0,
    }


def _pins(landmarks: Landmarks | None) -> str:
    labels = [landmarks.labels[row] for row in np.flatnonzero(landmarks.present)] if landmarks else []
    return "".join(f'<div class="landmark"><span>{escaped(label)}</span></div>' for label in labels)


def _distances(offsets: Float[np.ndarray, "n 3"], target: Shown) -> dict[str, Any]:
    """The scale ignores the few largest, and is never so fine that rounding errors show as colour."""
    lengths = np.nan_to_num(np.linalg.norm(offsets, axis=1)).clip(0, 1e30)
    worst = max(np.quantile(lengths, 0.98), 0.01 * target.posed.frame.radius)
    return {"values": _encoded(lengths, "<f4"), "best": 0, "worst": float(f"{worst:.2g}")}


def _encoded(array: np.ndarray, dtype: str) -> str:
    return base64.b64encode(array.astype(dtype).tobytes()).decode()
