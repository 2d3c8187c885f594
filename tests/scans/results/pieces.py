"""Meshes with a piece that repair drops."""

import numpy as np
import trimesh

from syncdiff_jax.geometry.mesh import Mesh


def with_a_crumb(mesh, centre=None, radius=0.015):
    """By default it floats above the mesh's highest vertex."""
    ball = trimesh.creation.icosphere(1, radius)
    centre = above(mesh) if centre is None else centre
    return Mesh(
        np.r_[mesh.vertices, ball.vertices + centre], np.r_[mesh.faces, ball.faces + len(mesh.vertices)]
    )


def above(mesh):
    return mesh.vertices[mesh.vertices[:, 1].argmax()] + [0, 0.07, 0]
