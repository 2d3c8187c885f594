"""Anny is an optional extra, so most of these tests put the demo's figures in its place."""

import sys

import jax
import numpy as np
import pytest
import trimesh
from scipy.spatial import KDTree

from syncdiff_jax import InputError, Mesh, get_setting, load_weights, stage, train
from syncdiff_jax.data.figures import make_figure
from syncdiff_jax.data.padding import padded_shape
from syncdiff_jax.data.people import scanning, splits
from syncdiff_jax.data.people.animal import AnimalModel
from syncdiff_jax.data.people.body import BodyModel
from syncdiff_jax.data.people.generator import Generator
from syncdiff_jax.data.people.scanning import Scan
from syncdiff_jax.experiment import resolved
from syncdiff_jax.geometry.mesh import unit
from syncdiff_jax.geometry.topology import boundary_sides, face_components
from syncdiff_jax.training.data_sets import scored_data, training_data
from tests.support import handle_count

COUNTS = {"whole": 4, "animal": 1, "cut": 1, "animal-part": 1, "hand": 1}


def at_unit_area(mesh):
    return Mesh(mesh.vertices / scanning.size_of(mesh), mesh.faces)


class Figures:
    def __init__(self):
        figure = make_figure(0, 500)
        self.body = self.hand = self.animal = at_unit_area(figure.mesh)
        self._places = self.body.vertices[figure.template_to_vertex]

    def scan(self, kind, seed):
        figure, rng = make_figure(sum(seed), 500), np.random.default_rng(seed)
        mesh = at_unit_area(figure.mesh)
        scan = Scan(
            mesh, self._places[KDTree(mesh.vertices[figure.template_to_vertex]).query(mesh.vertices)[1]]
        )
        return scanning.cut(scan, rng, 0.8) if kind in ("cut", "animal-part") else scan


@pytest.fixture
def config(monkeypatch, tmp_path_factory):
    folder = tmp_path_factory.getbasetemp() / "people"
    monkeypatch.setattr(splits, "folder_for", lambda _: folder)
    monkeypatch.setattr(splits, "_generator", Figures)
    monkeypatch.setattr(splits, "COUNTS", {"train": COUNTS, "test": {"whole": 2}})
    config = get_setting("people")
    config.data.eigenpairs, config.model.blocks, config.train.batch_size = 32, 2, 1
    config.model.width = config.model.features = config.loss.functions = 32
    return config


@pytest.mark.thorough
def test_a_mirrored_body_has_the_other_sides_labels_and_a_mirrored_hand_its_own(config):
    config, method = resolved(config)
    data, rows = training_data(config, method, scored_data(config, method)), np.arange(50)
    origins = [shape.extras["origins"](rows) for shape in data.shapes]
    np.testing.assert_array_equal(origins[8], origins[0] * [-1, 1, 1])
    np.testing.assert_array_equal(origins[15], origins[7])
    kinds = {tuple(splits.kind_of(data.split.entries[index]) for index in pair) for pair in data.split.pairs}
    animals = {("animal", "animal"), ("animal", "animal-part")}
    assert kinds == {("whole", "whole"), ("whole", "cut"), ("hand", "hand"), *animals}
    assert [shape.extras["is_whole"](rows)[0] for shape in data.shapes[:8]] == [1] * 5 + [0] * 3


@pytest.mark.thorough
def test_a_short_form_of_the_recipe_learns_and_says_that_it_was_supervised(config, tmp_path):
    config.train.stages, config.train.steps = (stage(1, 128, 16, 6e-3, jitter=0.02),), 120
    assert "supervision by generated people" in train(config, tmp_path)["method"]
    config, method = resolved(config)
    shape, weights = (
        training_data(config, method, scored_data(config, method)).shapes[0],
        load_weights(tmp_path),
    )
    padded = padded_shape(shape, weights.architecture.inputs, shape.size)
    features = jax.jit(weights.architecture.network().apply)({"params": weights.params}, padded)
    assert np.vecdot(unit(np.array(features)), padded.extras["embedding"]).mean() > 0.5


def test_the_outer_surface_joins_what_overlaps_and_keeps_its_size():
    balls = [trimesh.creation.icosphere(3).apply_translation([x, 0, 0]) for x in (0, 1)]
    both = trimesh.util.concatenate(balls)
    mesh = Mesh(np.array(both.vertices), np.array(both.faces))
    outside = scanning.outer_surface(mesh, scanning.random_points(mesh, 120_000), 0.08)
    assert face_components(outside.faces).max() == 0 and not len(boundary_sides(outside.faces))
    assert trimesh.Trimesh(outside.vertices, outside.faces).volume == pytest.approx(9 * np.pi / 4, rel=0.08)


@pytest.mark.parametrize(
    "damage", [scanning.cut, scanning.with_holes, lambda s, rng, _: scanning.one_sided(s, rng)]
)
def test_damage_leaves_one_piece_whose_origins_follow_it(damage):
    mesh = make_figure(0, 800).mesh
    scan = damage(Scan(mesh, 2 * mesh.vertices), np.random.default_rng(0), 0.7).capped()
    assert 0 < len(scan.origins) < 0.9 * len(mesh.vertices) and face_components(scan.mesh.faces).max() == 0
    np.testing.assert_allclose(scan.origins, 2 * scan.mesh.vertices)


@pytest.mark.thorough
def test_animals_are_closed_face_outwards_and_are_not_torn_by_their_poses():
    model = AnimalModel()
    for seed in range(8):
        mesh, origins = model.random_animal(1 + seed % 4, np.random.default_rng(seed))
        assert not len(boundary_sides(mesh.faces)) and handle_count(mesh.faces) == 0
        assert trimesh.Trimesh(mesh.vertices, mesh.faces).volume > 0
        growth = np.sqrt(mesh.face_areas() / Mesh(origins, mesh.faces).face_areas())
        assert 0.7 < np.median(growth) < 1.5 and np.quantile(growth, 0.99) < 3
        assert np.linalg.norm(mesh.vertices - origins, axis=1).mean() > 0.02


def test_without_anny_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "anny", None)
    with pytest.raises(InputError, match=r"syncdiff-jax\[people\]"):
        BodyModel()


@pytest.mark.slow
def test_annys_scans_follow_from_their_seeds_and_neighbours_have_near_origins():
    pytest.importorskip("anny")
    generator = Generator()
    for kind in splits.COUNTS["train"]:
        scan, again, other = (generator.scan(kind, [seed]) for seed in (0, 0, 1))
        np.testing.assert_array_equal(scan.mesh.vertices, again.mesh.vertices)
        assert not np.array_equal(scan.mesh.vertices, other.mesh.vertices)
        assert np.median(np.linalg.norm(np.diff(scan.origins[scan.mesh.edges()], axis=1), axis=2)) < 0.04
