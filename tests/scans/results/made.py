"""Matches whose answer is known, made without the matcher."""

from dataclasses import replace
from functools import cache

import numpy as np
import trimesh
from scipy.spatial.transform import Rotation

from syncdiff_jax.data.figures import make_figure
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.surface import clean_surface
from syncdiff_jax.geometry.surface_points import closest_points
from syncdiff_jax.scans.results.inputs import Input
from syncdiff_jax.scans.results.result import Match


@cache
def figure(vertices):
    return make_figure(0, vertices).mesh


def similarity(mirrored=False):
    transform = np.eye(4)
    transform[:3, :3] = 100 * Rotation.random(rng=3).as_matrix() * [-1 if mirrored else 1, 1, 1]
    transform[:3, 3] = 400, -250, 30
    return transform


def moved(points, transform):
    return points @ transform[:3, :3].T + transform[:3, 3]


def made_match(
    source=None, *, mirrored=False, paths=(None, None), spaces=(None, None), max_vertices=1000, **fields
):
    """Two meshings of one figure, the target moved by `similarity`."""
    source, transform, other = source or figure(700), similarity(mirrored), figure(900)
    target = Mesh(moved(other.vertices, transform), other.faces[:, :: -1 if mirrored else 1])
    vertices = np.where(np.isfinite(source.vertices), source.vertices, np.nan)
    on_target = closest_points(other, np.nan_to_num(vertices))
    on_target = closest_points(target, moved(on_target.blend(other.vertices), transform))
    on_source = closest_points(Mesh(vertices, source.faces), other.vertices)
    inputs = [
        Input(path.name if path else role, path, clean_surface(mesh, role, max_vertices), space)
        for role, mesh, path, space in zip(("source", "target"), (source, target), paths, spaces, strict=True)
    ]
    return replace(
        made(*inputs, on_target, on_source, "made"),
        confidence=np.linspace(0, 1, len(source.vertices), dtype=np.float32),
        registered=np.where(
            np.isfinite(vertices), moved(vertices, transform), on_target.blend(target.vertices)
        ),
        transform=transform,
        mirrored=mirrored,
        **fields,
    )


def made(source, target, on_target, on_source, method):
    """A confident match of two whole `Input`s, with these landings."""
    return Match(
        source_to_target=on_target.nearest_vertices,
        target_to_source=on_source.nearest_vertices,
        confidence=np.ones(len(on_target.faces)),
        functional_map=np.eye(3),
        quality=0.9,
        warning=None,
        source=source,
        target=target,
        bases=(source.surface.mesh.vertices, target.surface.mesh.vertices),
        on_target=on_target,
        on_source=on_source,
        registered=on_target.blend(target.surface.original.vertices),
        transform=np.eye(4),
        mirrored=False,
        method=method,
        source_overlap=np.ones(len(on_target.faces), np.float32),
        target_overlap=np.ones(len(on_source.faces), np.float32),
    )


def with_a_crumb(mesh, centre=None, radius=0.015):
    """By default it floats above the mesh's highest vertex."""
    ball = trimesh.creation.icosphere(1, radius)
    centre = above(mesh) if centre is None else centre
    return Mesh(
        np.r_[mesh.vertices, ball.vertices + centre], np.r_[mesh.faces, ball.faces + len(mesh.vertices)]
    )


def above(mesh):
    return mesh.vertices[mesh.vertices[:, 1].argmax()] + [0, 0.07, 0]
