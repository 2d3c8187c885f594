"""Matches whose answer is known, made without the matcher."""

from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from syncdiff_jax.data.figures import make_figure
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.surface import clean_surface
from syncdiff_jax.geometry.surface_points import closest_points
from syncdiff_jax.scans.results.matched import Input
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
    return Match(
        on_target.nearest_vertices,
        on_source.nearest_vertices,
        np.linspace(0, 1, len(source.vertices), dtype=np.float32),
        np.eye(3),
        0.9,
        None,
        *inputs,
        tuple(side.surface.mesh.vertices for side in inputs),
        on_target=on_target,
        on_source=on_source,
        registered=moved(vertices, transform),
        transform=transform,
        mirrored=mirrored,
        method="made",
        **fields,
    )
