import numpy as np
import pytest
import trimesh

from syncdiff_jax import Mesh, match
from syncdiff_jax.scans.matching import landmark_refinement

pytestmark = pytest.mark.thorough


def finned(place):
    """A body with one plane of symmetry and a fin on each side, and the vertices at five of its tips."""
    sphere = trimesh.creation.icosphere(4)
    tips = np.array([[1, 0, 0], [-1, 0, 0], [0.1, 1, 0], [place, -0.3, 1], [place, -0.3, -1]])
    nearness = sphere.vertices @ (tips / np.linalg.norm(tips, axis=1, keepdims=True)).T
    radii = 1 + np.exp([4, 30, 12, 40, 40] * (nearness - 1)) @ [0.1, 0.4, 0.9, 1.0, 1.0]
    return Mesh(radii[:, None] * sphere.vertices * [2.2, 1, 0.8], np.array(sphere.faces)), nearness.argmax(0)


def test_a_landmark_on_one_fin_places_the_other_too(monkeypatch):
    (source, on_source), (target, on_target) = finned(0.7), finned(-0.6)

    def miss():
        found = match(source, target, landmarks=(on_source[:4], on_target[:4]), mirror="no")
        return np.linalg.norm(found.registered[on_source[4]] - target.vertices[on_target[4]])

    with_twins = miss()
    monkeypatch.setattr(landmark_refinement, "_SYMMETRIC", 0)
    assert with_twins < 0.2 and miss() > 0.6
