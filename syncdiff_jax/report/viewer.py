"""One HTML file, with everything inside it, that shows a map on its two meshes."""

import base64
import html
import json
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.files import write_text
from syncdiff_jax.mesh import Mesh
from syncdiff_jax.report.checks import check_map
from syncdiff_jax.report.colours import position_colours
from syncdiff_jax.report.pose import Pose, pose
from syncdiff_jax.report.shading import point_radius
from syncdiff_jax.report.text import printable


def save_viewer(
    path: Path,
    source: Mesh,
    target: Mesh,
    source_to_target: Int[np.ndarray, " source"],
    target_to_source: Int[np.ndarray, " target"],
    confidence: Float[np.ndarray, " source"],
    source_name: str,
    target_name: str,
    caption: str,
) -> None:
    check_map("source_to_target", source_to_target, source, target)
    check_map("target_to_source", target_to_source, target, source)
    poses = pose(source), pose(target)
    colours = position_colours(poses[1])
    # Only numbers and base64 go into the script. Users' text goes into the markup, escaped.
    data = {
        "sides": [
            _side(poses[0], colours[source_to_target], source_to_target),
            _side(poses[1], colours, target_to_source),
        ],
        "confidence": _encoded(np.round(255 * confidence), "u1"),
    }
    texts = {"source": source_name, "target": target_name, "caption": caption}
    files = resources.files(__package__)
    page = Template((files / "viewer.html").read_text("utf-8")).substitute(
        {name: html.escape(printable(text)) for name, text in texts.items()},
        data=json.dumps(data),
        script=(files / "viewer.js").read_text("utf-8"),
    )
    write_text(path, page)


def _side(posed: Pose, colours: np.ndarray, matches: np.ndarray) -> dict[str, Any]:
    return {
        "vertices": _encoded(posed.mesh.vertices, "<f4"),
        "faces": _encoded(posed.mesh.faces, "<u4"),
        "colours": _encoded(colours, "u1"),
        "matches": _encoded(matches, "<u4"),
        "pointRadius": point_radius(posed) if posed.mesh.is_point_cloud else 0,
    }


def _encoded(array: np.ndarray, dtype: str) -> str:
    return base64.b64encode(array.astype(dtype).tobytes()).decode()
