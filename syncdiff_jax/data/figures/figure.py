"""One posed figure with its ground truth."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from syncdiff_jax.data.figures import body
from syncdiff_jax.data.figures.fusing import weld
from syncdiff_jax.data.figures.rest import rest_mesh, template_to_vertex
from syncdiff_jax.data.figures.skeleton import BONES, LEFT, RIGHT, apply_pose, random_pose, skin_weights
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.resample.remesh import flip_edges

# Raise it whenever a seed gives a different figure: cache folders are named after it.
FIGURES_VERSION = 2

_FEWEST_VERTICES = 200


@dataclass(frozen=True, eq=False)
class Figure:
    """A mesh, and its 0-based vertex for each of the template points that all figures share."""

    mesh: Mesh
    template_to_vertex: Int[np.ndarray, " points"]


def make_figure(seed: int, vertices: int = 1500, *, merged_limbs: bool = False) -> Figure:
    """A mannequin with its own pose, build and triangles: closed, of genus 0, y up and facing +z.

    Args:
        seed: decides the pose and build, which are the same at every resolution, and the triangles.
        vertices: the vertex count, which is met to within a few percent.
        merged_limbs: fuses a hand to its thigh, so that the genus is 1.
    """
    if vertices < _FEWEST_VERTICES:
        raise InputError(f"a figure needs at least {_FEWEST_VERTICES} vertices, not {vertices}")
    if seed < 0:
        raise InputError(f"a figure's seed cannot be negative, but is {seed}")
    pose_rng, mesh_rng = np.random.default_rng(seed).spawn(2)
    side = LEFT if pose_rng.random() < 0.5 else RIGHT
    pose = random_pose(pose_rng, side if merged_limbs else None)

    rest = rest_mesh(vertices, mesh_rng)
    _, normals = body.project(rest.vertices)
    weights = skin_weights(rest.vertices)
    mesh = Mesh(apply_pose(pose, rest.vertices, normals, weights), rest.faces)
    truth = template_to_vertex(rest, normals)
    if merged_limbs:
        hand, thigh = (weights.argmax(axis=1) == BONES.index((name, side)) for name in ("hand", "thigh"))
        mesh, new_index = weld(mesh, hand, thigh)
        truth = new_index[truth]
    # Bending shears the triangles at the joints.
    return Figure(flip_edges(mesh, rounds=3), truth)
