"""A match as pictures: which meshes to draw, how to stand them, and in which colours."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.evaluation.pictures.colours import greyed, position_colours, shared_area
from syncdiff_jax.evaluation.pictures.plots import save_side_by_side
from syncdiff_jax.evaluation.pictures.pose import Pose, pose, rotation_like
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.save import save_mesh
from syncdiff_jax.geometry.surface import Surface
from syncdiff_jax.geometry.surface_points import points_near
from syncdiff_jax.io.landmarks.model import Landmarks
from syncdiff_jax.scans.pages.painted import save_texture, save_textured
from syncdiff_jax.scans.pages.scan import Scan, lightened
from syncdiff_jax.scans.pages.viewer import Shown, save_viewer
from syncdiff_jax.scans.results.correspondence import Correspondence, Side

# A larger mesh is drawn as the simplified one that was matched.
_MOST_DRAWN = 60_000


def picture_jobs(
    folder: Path,
    pair: Correspondence,
    surfaces: tuple[Surface, Surface],
    registered: Float[np.ndarray, "n 3"],
    transform: Float[np.ndarray, "4 4"],
    confidence: Float[np.ndarray, " n"],
    landmarks: tuple[Landmarks, Landmarks] | None,
) -> dict[str, Callable[[], None]]:
    """Jobs that may run in parallel, the longest first. Each has the name of a file that it writes."""
    source, target = surfaces
    (source_mesh, source_rows), (target_mesh, target_rows) = _drawn(source), _drawn(target)
    on_target = pair.source.landings.blend(target.original.vertices)
    landings = (
        on_target[source_rows],
        pair.target.landings.take(target_rows).blend(source.original.vertices),
    )
    absent = pair.source.is_absent[source_rows], pair.target.is_absent[target_rows]
    shares = shared_area(source, pair.source.is_absent), shared_area(target, pair.target.is_absent)
    caption = f"Quality {pair.quality:.2f}" + (", mirrored" if pair.mirrored else "")
    doubt = f"{caption}. Doubtful: {pair.warning}" if pair.warning else ""
    names, target_pose = (pair.source.name, pair.target.name), _stood(target, target_mesh)
    rotation = rotation_like(
        target_pose, transform, source_mesh.vertices[~absent[0]], landings[0][~absent[0]]
    )
    poses = _stood(source, source_mesh, rotation), target_pose
    colours = [position_colours(target_pose, at) for at in (landings[0], target_mesh.vertices)]

    def save_preview() -> None:
        notes = [
            f"{share:.0%} shared" + "; grey has no counterpart" * bool(lacks.any())
            for share, lacks in zip(shares, absent, strict=True)
        ]
        save_side_by_side(
            folder / "preview.png", poses, list(map(greyed, colours, absent)), names, notes, doubt
        )

    def save_page() -> None:
        rows = source_rows, target_rows
        matches = pair.source.matches[source_rows], pair.target.matches[target_rows]
        marks = landmarks or (None, None)
        first, second = map(Shown, names, poses, colours, rows, matches, landings, marks, absent, shares)
        moved = registered[source_rows]
        with np.errstate(invalid="ignore"):
            aligned = source.original.vertices[source_rows] @ transform[:3, :3].T + transform[:3, 3]
        save_viewer(
            folder / "viewer.html",
            first,
            second,
            caption,
            warning=pair.warning,
            registered=moved,
            mirrored=pair.mirrored,
            confidence=confidence[source_rows],
            gaps=_gaps(moved, target, first),
            deformation=np.linalg.norm(moved - aligned, axis=1),
        )

    def save_painted(role: str, side: Side, places: Float[np.ndarray, "n 3"]) -> None:
        paint = greyed(position_colours(target_pose, places), side.is_absent)
        save_mesh(folder / f"{role}_coloured.ply", side.mesh, paint, space=side.space)
        save_textured(folder / f"{role}_textured.obj", side.mesh, target_pose, places, side.is_absent)

    return {
        "preview.png": save_preview,
        "texture.png": partial(save_texture, folder),
        "source_coloured.ply": partial(save_painted, "source", pair.source, on_target),
        "target_coloured.ply": partial(save_painted, "target", pair.target, pair.target.mesh.vertices),
        "viewer.html": save_page,
    }


def scan_of(pair: Correspondence, target: Surface) -> Scan:
    """The target, for the page of a study whose template is the source."""
    mesh, rows = lightened(target)
    landings = pair.target.landings.take(rows).blend(pair.source.mesh.vertices)
    return Scan(mesh.vertices, mesh.faces.astype(np.uint16), landings, pair.target.is_absent[rows])


def _gaps(registered: Float[np.ndarray, "m 3"], target: Surface, source: Shown) -> Float[np.ndarray, " m"]:
    """How far each point is from the surface in the target's file, which the simplified one only follows.

    The distance to its match is not enough: a match may be rounded to a vertex, or to a point of a cloud.
    """
    feet = points_near(target.original, registered, source.matches).blend(target.original.vertices)
    return np.fmin(*np.linalg.norm(registered - np.stack([feet, source.landings]), axis=2))


def _drawn(surface: Surface) -> tuple[Mesh, Int[np.ndarray, " m"]]:
    """The mesh to draw, and the file's vertex for each of its own."""
    count = len(surface.original.vertices)
    return (surface.original, np.arange(count)) if count <= _MOST_DRAWN else (surface.mesh, surface.to_file)


def _stood(surface: Surface, drawn: Mesh, rotation: Float[np.ndarray, "3 3"] | None = None) -> Pose:
    # Only the repaired mesh is sure to be wound one way, which finding its outside needs.
    return pose(drawn, pose(surface.mesh).frame.rotation if rotation is None else rotation)
