"""A match as pictures: which meshes to draw, how to stand them, and in which colours."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.mesh import Mesh, save_mesh
from syncdiff_jax.mesh.points import SurfacePoints
from syncdiff_jax.mesh.surface import Surface
from syncdiff_jax.report.colours import position_colours
from syncdiff_jax.report.painted import save_texture, save_textured
from syncdiff_jax.report.pictures import save_side_by_side, thumbnail
from syncdiff_jax.report.pose import Pose, pose, rotation_like
from syncdiff_jax.report.viewer import Shown, save_viewer
from syncdiff_jax.results.matched import Input, Matched

PICTURES = (
    "viewer.html",
    "preview.png",
    "texture.mtl",
    "texture.png",
    *(f"{role}_{kind}" for role in ("source", "target") for kind in ("coloured.ply", "textured.obj")),
)
# A larger mesh is drawn as the simplified one that was matched.
_MOST_DRAWN = 60_000


def picture_jobs(match: Matched, folder: Path) -> list[Callable[[], None]]:
    """Jobs that write `PICTURES` and may run side by side, the longest first."""
    source, target = match._source, match._target
    (source_mesh, source_rows), (target_mesh, target_rows) = _drawn(source.surface), _drawn(target.surface)
    on_target = match.on_target.blend(target.surface.original.vertices)
    on_source = _positions(match.on_source, target_rows, source.surface.original)
    target_pose = _stood(target.surface, target_mesh)
    rotation = rotation_like(target_pose, match.transform, source_mesh.vertices, on_target[source_rows])
    poses = _stood(source.surface, source_mesh, rotation), target_pose
    colours = [position_colours(target_pose, at) for at in (on_target[source_rows], target_mesh.vertices)]

    def save_page() -> None:
        sides = zip(
            (source.name, target.name),
            poses,
            colours,
            (source_rows, target_rows),
            (match.source_to_target[source_rows], match.target_to_source[target_rows]),
            (on_target[source_rows], on_source),
            match.landmarks or (None, None),
            strict=True,
        )
        shown = [Shown(*side) for side in sides]
        caption = f"Quality {match.quality:.2f}" + (", mirrored" if match.mirrored else "")
        points = source.surface.original.vertices[source_rows]
        with np.errstate(invalid="ignore"):
            aligned = points @ match.transform[:3, :3].T + match.transform[:3, 3]
        save_viewer(
            folder / "viewer.html",
            shown[0],
            shown[1],
            f"{caption}: {match.warning}" if match.warning else caption,
            confidence=match.confidence[source_rows],
            aligned=aligned,
            registered=match.registered[source_rows],
            mirrored=match.mirrored,
        )

    def save_painted(role: str, side: Input, places: Float[np.ndarray, "n 3"]) -> None:
        mesh, paint = side.surface.original, position_colours(target_pose, places)
        save_mesh(folder / f"{role}_coloured.ply", mesh, paint, space=side.space)
        save_textured(folder / f"{role}_textured.obj", mesh, target_pose, places)

    return [
        partial(save_side_by_side, folder / "preview.png", poses, colours, (source.name, target.name)),
        partial(save_texture, folder),
        partial(save_painted, "source", source, on_target),
        partial(save_painted, "target", target, target.surface.original.vertices),
        save_page,
    ]


def match_thumbnail(match: Matched) -> bytes:
    """The target as a PNG, standing like the source and in its colours: one template's all look alike."""
    source_pose, (mesh, rows) = pose(match._source.surface.mesh), _drawn(match._target.surface)
    places = _positions(match.on_source, rows, match._source.surface.original)
    rotation = rotation_like(source_pose, np.linalg.inv(match.transform), mesh.vertices, places)
    return thumbnail(mesh, position_colours(source_pose, places), rotation=rotation)


def _drawn(surface: Surface) -> tuple[Mesh, Int[np.ndarray, " m"]]:
    """The mesh to draw, and the file's vertex for each of its own."""
    count = len(surface.original.vertices)
    return (surface.original, np.arange(count)) if count <= _MOST_DRAWN else (surface.mesh, surface.to_file)


def _stood(surface: Surface, drawn: Mesh, rotation: Float[np.ndarray, "3 3"] | None = None) -> Pose:
    # Only the repaired mesh is sure to be wound one way, which finding its outside needs.
    return pose(drawn, pose(surface.mesh).frame.rotation if rotation is None else rotation)


def _positions(points: SurfacePoints, rows: Int[np.ndarray, " m"], mesh: Mesh) -> Float[np.ndarray, "m 3"]:
    return SurfacePoints(points.faces[rows], points.corners[rows], points.weights[rows]).blend(mesh.vertices)
