"""One HTML file, with everything inside it, that shows a map on its two meshes."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from syncdiff_jax.evaluation.pictures.pose import Pose, reach
from syncdiff_jax.evaluation.pictures.render import point_radius
from syncdiff_jax.io.files import atomic_write
from syncdiff_jax.io.landmarks.model import Landmarks
from syncdiff_jax.scans.pages.assembly import embedded, encoded, escaped, page, pins

# In the target's radii. No scale of distances ends sooner, so that a close fit does not look like a bad one.
_FINEST_SCALE = 0.01
# A distance below this share of the finest scale is rounding.
_NOISE = 0.01

Placing = Callable[[Float[np.ndarray, "p 3"]], Float[np.ndarray, "p 3"]]


@dataclass(frozen=True, eq=False)
class Shown:
    """One of the two meshes, or a simpler one in its place. Points are in the files' coordinates.

    Attributes:
        numbers: each vertex's index in the file.
        matches, landings: its match, as an index in the other file and as a point on that surface.
        absent: the vertices that have no counterpart.
        share: of its area, which has one.
    """

    name: str
    posed: Pose
    colours: UInt8[np.ndarray, "n 3"]
    numbers: Int[np.ndarray, " n"]
    matches: Int[np.ndarray, " n"]
    landings: Float[np.ndarray, "n 3"]
    landmarks: Landmarks | None
    absent: Bool[np.ndarray, " n"]
    share: float


def save_viewer(
    path: Path,
    source: Shown,
    target: Shown,
    caption: str,
    *,
    warning: str | None,
    registered: Float[np.ndarray, "n 3"],
    mirrored: bool,
    confidence: Float[np.ndarray, " n"],
    gaps: Float[np.ndarray, " n"],
    deformation: Float[np.ndarray, " n"],
) -> None:
    """The arrays are the source's. `gaps` to the target and the `deformation` are in the target's unit."""
    side, place_target = np.array([-1 if mirrored else 1, 1, 1]), target.posed.frame.place

    def place_source(points: Float[np.ndarray, "p 3"]) -> Float[np.ndarray, "p 3"]:
        return source.posed.frame.place(points) * side

    def distances(name: str, lengths: Float[np.ndarray, " n"]) -> dict[str, Any]:
        lengths = np.where(source.absent, 0, np.nan_to_num(lengths).clip(0, 1e30))
        finest = _FINEST_SCALE * target.posed.frame.radius
        # The scale ignores the few largest.
        worst = max(np.quantile(lengths[~source.absent], 0.98) if lengths.any() else 0, finest)
        values = np.where(lengths < _NOISE * finest, 0, lengths)
        return _measure(name, "in the unit of the target's file", values, 0, float(f"{worst:.2g}"))

    data = {
        "sides": {
            "source": _side(source, source.posed.mesh.vertices * side, place_source, place_target),
            "target": _side(target, target.posed.mesh.vertices, place_target, place_source),
        },
        "registered": encoded(place_target(registered), "<f4"),
        "reach": reach(place_target(registered)),
        "mirrored": bool(mirrored),
        "measures": {
            "confidence": _measure("confidence", "from 1 (sure) to 0", confidence.round(2), 1, 0),
            "distance": distances("distance to the target", gaps),
            "deformation": distances("distance deformed", deformation),
        },
    }
    names = {"source": escaped(source.name), "target": escaped(target.name)}
    markup = {
        "caption": escaped(caption),
        "warning": escaped(f"Doubtful: {warning}" if warning else ""),
        "source_share": f"{source.share:.0%}",
        "target_share": f"{target.share:.0%}",
    }
    with atomic_write(path) as stream:
        stream.write(
            page("viewer", [embedded(data)], (), title=" → ".join(names.values()), **names, **markup)
        )


def _side(shown: Shown, vertices: Float[np.ndarray, "n 3"], own: Placing, other: Placing) -> dict[str, Any]:
    return {
        "vertices": encoded(vertices, "<f4"),
        "faces": encoded(shown.posed.mesh.faces, "<u4"),
        "colours": encoded(shown.colours, "u1"),
        "absent": encoded(shown.absent, "u1"),
        "numbers": encoded(shown.numbers, "<u4"),
        "matches": encoded(shown.matches, "<u4"),
        "landings": encoded(other(shown.landings), "<f4"),
        "landmarks": pins(shown.landmarks, own),
        "pointRadius": point_radius(shown.posed),
    }


def _measure(
    name: str, unit: str, values: Float[np.ndarray, " n"], best: float, worst: float
) -> dict[str, Any]:
    return {"name": name, "unit": unit, "values": encoded(values, "<f4"), "best": best, "worst": worst}
