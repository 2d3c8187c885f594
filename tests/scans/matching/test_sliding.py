import numpy as np
import trimesh

from syncdiff_jax import Mesh, match
from syncdiff_jax.core.conversion import PointMaps
from syncdiff_jax.data.figures.bone import make_bone
from syncdiff_jax.geometry.surface_points import closest_points
from syncdiff_jax.scans.matching.registration.feature_flow import following_features
from syncdiff_jax.scans.matching.registration.non_rigid_icp import NonRigidIcp
from tests.support import prepared


def knobbed(place, swelling=0):
    """A ball with one low knob and a swelling across from it, and the vertex at the knob's tip."""
    sphere = trimesh.creation.icosphere(4)
    nearness = sphere.vertices @ [np.cos(place), np.sin(place), 0]
    radii = 1 + 0.05 * np.exp(40 * (nearness - 1)) + swelling * np.exp(-6 * (nearness + 1))
    return Mesh(radii[:, None] * sphere.vertices, np.array(sphere.faces)), nearness.argmax()


def test_a_low_knob_slides_onto_its_like():
    (source, tip), (target, goal) = knobbed(0), knobbed(0.15, 0.6)
    icp = NonRigidIcp(prepared(target).levels, prepared(source).levels)
    before = icp.following(PointMaps(*[np.arange(len(source.vertices))] * 2))
    after = following_features(icp, before)
    misses = [np.linalg.norm(each.points[tip] - icp.x.fine.points[goal]) for each in (before, after)]
    assert misses[1] < misses[0] / 2
    assert np.linalg.norm(after.on_y.blend(after.points) - icp.x.fine.points, axis=1).mean() < 5e-4
    moved = Mesh(after.points, source.faces)
    assert (np.vecdot(moved.face_normals(), source.face_normals()) > 0).all()


def test_guide_landmarks_end_where_they_were_put():
    source, target, rng = make_bone(0), make_bone(1), np.random.default_rng(0)
    spots, goals = (
        closest_points(mesh, mesh.vertices[:6] + rng.normal(0, 0.06, (6, 3))) for mesh in (source, target)
    )
    goals = goals.blend(target.vertices)
    found = match(source, target, landmarks=(spots.blend(source.vertices), goals), mirror="no")
    for vertices in (found.registered, found.on_target.blend(target.vertices)):
        landed = closest_points(target, spots.blend(vertices)).blend(target.vertices)
        assert np.linalg.norm(landed - goals, axis=1).max() < 1e-3
