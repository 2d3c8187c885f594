"""A match as pictures: which meshes to draw, how to stand them, and in which colours."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.evaluation.pictures.absence import greyed
from syncdiff_jax.evaluation.pictures.colours import position_colours
from syncdiff_jax.evaluation.pictures.plots import save_side_by_side
from syncdiff_jax.evaluation.pictures.pose import Pose, pose, rotation_like
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.save import save_mesh
from syncdiff_jax.geometry.surface import Surface
from syncdiff_jax.geometry.surface_points import points_near
from syncdiff_jax.scans.pages.painted import save_texture, save_textured
from syncdiff_jax.scans.pages.scan import Scan, lightened
from syncdiff_jax.scans.pages.viewer import Shown, save_viewer
from syncdiff_jax.scans.results.correspondence import Side
from syncdiff_jax.scans.results.matched import Matched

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
    source, target, pair = match._source, match._target, match.correspondence
    (source_mesh, source_rows), (target_mesh, target_rows) = _drawn(source.surface), _drawn(target.surface)
    on_target = match.on_target.blend(target.surface.original.vertices)
    landings = (
        on_target[source_rows],
        match.on_source.take(target_rows).blend(source.surface.original.vertices),
    )
    absent = pair.source.is_absent[source_rows], pair.target.is_absent[target_rows]
    shares = match.shared_areas
    names, target_pose = (source.name, target.name), _stood(target.surface, target_mesh)
    rotation = rotation_like(
        target_pose, match.transform, source_mesh.vertices[~absent[0]], landings[0][~absent[0]]
    )
    poses = _stood(source.surface, source_mesh, rotation), target_pose
    colours = [position_colours(target_pose, at) for at in (landings[0], target_mesh.vertices)]

    def save_preview() -> None:
        notes = [
            f"{share:.0%} shared" + "; grey has no counterpart" * bool(lacks.any())
            for share, lacks in zip(shares, absent, strict=True)
        ]
        save_side_by_side(folder / "preview.png", poses, list(map(greyed, colours, absent)), names, notes)

    def save_page() -> None:
        rows = source_rows, target_rows
        matches = match.source_to_target[source_rows], match.target_to_source[target_rows]
        landmarks = match.landmarks or (None, None)
        first, second = map(Shown, names, poses, colours, rows, matches, landings, landmarks, absent, shares)
        caption = f"Quality {match.quality:.2f}" + (", mirrored" if match.mirrored else "")
        points, registered = source.surface.original.vertices[source_rows], match.registered[source_rows]
        with np.errstate(invalid="ignore"):
            aligned = points @ match.transform[:3, :3].T + match.transform[:3, 3]
        save_viewer(
            folder / "viewer.html",
            first,
            second,
            f"{caption}: {match.warning}" if match.warning else caption,
            registered=registered,
            mirrored=match.mirrored,
            confidence=match.confidence[source_rows],
            gaps=_gaps(registered, target.surface, first),
            deformation=np.linalg.norm(registered - aligned, axis=1),
        )

    def save_painted(role: str, side: Side, places: Float[np.ndarray, "n 3"]) -> None:
        paint = greyed(position_colours(target_pose, places), side.is_absent)
        save_mesh(folder / f"{role}_coloured.ply", side.mesh, paint, space=side.space)
        save_textured(folder / f"{role}_textured.obj", side.mesh, target_pose, places, side.is_absent)

    return [
        save_preview,
        partial(save_texture, folder),
        partial(save_painted, "source", pair.source, on_target),
        partial(save_painted, "target", pair.target, pair.target.mesh.vertices),
        save_page,
    ]


def scan_of(match: Matched) -> Scan:
    """The target, for the page of a collection whose template is the source."""
    (mesh, rows), pair = lightened(match._target.surface), match.correspondence
    landings = match.on_source.take(rows).blend(pair.source.mesh.vertices)
    return Scan(mesh.vertices, mesh.faces.astype(np.uint16), landings, pair.target.is_absent[rows])


def _gaps(registered: Float[np.ndarray, "m 3"], target: Surface, source: Shown) -> Float[np.ndarray, " m"]:
    """How far each point is from the target's surface.

    The distance to its match is not enough: a match may be rounded to a vertex, or to a point of a cloud.
    """
    feet = points_near(target.mesh, registered, target.from_file[source.matches]).blend(target.mesh.vertices)
    return np.linalg.norm(registered - np.stack([feet, source.landings]), axis=2).min(axis=0)


def _drawn(surface: Surface) -> tuple[Mesh, Int[np.ndarray, " m"]]:
    """The mesh to draw, and the file's vertex for each of its own."""
    count = len(surface.original.vertices)
    return (surface.original, np.arange(count)) if count <= _MOST_DRAWN else (surface.mesh, surface.to_file)


def _stood(surface: Surface, drawn: Mesh, rotation: Float[np.ndarray, "3 3"] | None = None) -> Pose:
    # Only the repaired mesh is sure to be wound one way, which finding its outside needs.
    return pose(drawn, pose(surface.mesh).frame.rotation if rotation is None else rotation)
