"""A short form of each shipped recipe, on generated figures."""

import shutil
from itertools import product

import numpy as np
import pytest

from benchmarks.wild_shapes.cutting import cut_at
from syncdiff_jax import Mesh, get_setting, load_mesh, load_weights, stage, train
from syncdiff_jax.choices import shipped_weights
from syncdiff_jax.data.batches import with_mirror_images
from syncdiff_jax.data.figures import write_demo
from syncdiff_jax.data.figures.bone import make_bone
from syncdiff_jax.data.layouts import load_split
from syncdiff_jax.experiment import resolved
from syncdiff_jax.extensions.augmented_shapes import origins_of
from syncdiff_jax.extensions.pseudo_labels import on_one_template, on_their_wholes
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.geometry.prepared import Spectrum, prepare
from syncdiff_jax.geometry.save import save_mesh
from syncdiff_jax.geometry.surface import untouched_surface
from syncdiff_jax.scans.matching import encoder_candidates
from syncdiff_jax.training.data_sets import scored_data, training_data
from tests.generated_layouts import write_layout
from tests.support import K, prepared

pytestmark = pytest.mark.thorough

# For each of the shipped weights: its setting, its steps, and the figures that face backwards in training.
RECIPES = {
    "humans": ("humans_varied", 500, []),
    "humans_cropped": ("humans_cropped", 150, []),
    "animals": ("animals", 100, [1, 2]),
    "topkids": ("topkids_quick", 100, []),
    "partial": ("partial", 100, []),
    "smal_species": ("smal_quick", 250, [1]),
    "psmal": ("psmal_quick", 300, []),
}
LONGEST = ("humans", "humans_cropped", "animals", "smal_species", "psmal")
# The short forms' worst pairs mostly score 4–10, and a figure matched back to front over 50.
FLIPPED = 18


@pytest.fixture(scope="module")
def figures(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recipes") / "figures"
    write_demo(folder, train=4, test=3, vertices=500)
    return folder


def facing_backwards(figures, root, numbers):
    shutil.copytree(figures, root)
    for path in (root / "off" / f"figure_{number:03}.off" for number in numbers):
        mesh = load_mesh(path)
        save_mesh(path, Mesh(mesh.vertices * [-1, 1, -1], mesh.faces))
    return root


def short_form(setting, steps, root):
    """A small encoder, a few generated shapes, and one stage with all of the recipe's losses."""
    config = get_setting(setting)
    config.data.root, config.data.train = str(root), "folder"
    config.data.test = "psmal" if config.loss.slack else "folder"
    config.data.eigenpairs, config.model.blocks = 32, 2
    config.model.width = config.model.features = config.loss.functions = 32
    for kind, most in (("parts", 4), ("variants", 6), ("builds", 8)):
        config.data[kind] = min(config.data[kind], most)
    config.train.stages, config.train.steps = (stage(1, 128, 16, 6e-3, turn_y=20.0),), steps
    # So narrow a turn teaches one heading, and WKS's filters on so few eigenpairs bear little jitter.
    config.train.initial_weights, config.eval.headings = "", 1
    config.train.jitter /= 6
    if setting == "humans_varied":
        # With fewer samples, its worst pair depends on the seed and on JAX's version.
        config.train.stages = (stage(1, 256, 16, 6e-3, turn_y=20.0),)
    if setting == "humans_cropped":
        # Its loss takes thousands of steps to tell left from right, so the shipped weights learn new codes.
        config.train.initial_weights, config.data.eigenpairs, config.data.builds = setting, 128, 4
        config.train.stages = (stage(1, 256, 16, 2e-3),)
    config.eval.register = "coarse" if config.loss.slack else "none"
    return config


def training_shapes(config):
    config, method = resolved(config)
    return training_data(config, method, scored_data(config, method)).shapes


def test_all_shipped_weights_have_a_short_form():
    assert set(shipped_weights()) <= {*RECIPES, "people"}  # That one is in test_people.py.


def test_a_backward_training_shape_and_its_builds_get_the_codes_of_their_true_places(figures, tmp_path):
    config = short_form("smal_quick", 1, facing_backwards(figures, tmp_path / "data", [1]))
    config.data.builds = 1
    shapes = on_one_template(training_shapes(config), 32)
    truth = load_split("folder", tmp_path / "data", "train").truth(1)
    codes = [shape.extras["embedding"](np.arange(shape.size)) for shape in shapes]
    assert (
        np.vecdot(codes[0][shapes[0].from_file[truth.x]], codes[1][shapes[1].from_file[truth.y]]).mean() > 0.9
    )
    assert np.vecdot(codes[1], codes[5]).mean() > 0.99


def test_a_teachers_maps_place_the_shapes_on_the_first(figures):
    config = short_form("topkids_taught", 1, figures)
    config.data.eigenpairs = 128
    shapes = training_shapes(config)[:2]
    placed, truth = (
        on_one_template(shapes, 0, load_weights("humans")),
        load_split("folder", figures, "train").truth(1),
    )
    wanted = shapes[0].operators.vertices[shapes[0].from_file[truth.x]]
    assert np.linalg.norm(origins_of(placed[1])[shapes[1].from_file[truth.y]] - wanted, axis=1).mean() < 0.05


def test_a_real_part_is_placed_on_its_whole():
    whole = make_bone(0, subdivisions=3)
    cut = cut_at(whole, [1, 0.2, 0], 0.7, capped=False)
    part = prepare("part", untouched_surface(cut.mesh), Spectrum(K, whole.face_areas().sum()), Memory(1))
    x, y = on_their_wholes((prepared(whole), part), np.array([(0, 1)]))
    assert origins_of(x) is None
    assert np.linalg.norm(origins_of(y) - x.operators.vertices[cut.kept], axis=1).mean() < 0.02


def test_mirror_images_join_the_pairs_in_every_mix_of_hands():
    shapes, pairs = with_mirror_images(
        [prepared(make_bone(seed, subdivisions=2)) for seed in (0, 1)], np.tile([0, 1], (40, 1))
    )
    assert {(shapes[x].is_reflected, shapes[y].is_reflected) for x, y in pairs} == set(
        product([False, True], repeat=2)
    )
    assert {(shapes[x].key, shapes[y].key) for x, y in pairs} == {(shapes[0].key, shapes[1].key)}


@pytest.mark.parametrize(
    "weights", [pytest.param(name, marks=[pytest.mark.slow] * (name in LONGEST)) for name in RECIPES]
)
def test_a_short_form_of_the_recipe_learns_and_flips_no_pair(weights, figures, tmp_path, monkeypatch):
    setting, steps, backwards = RECIPES[weights]
    root = facing_backwards(figures, tmp_path / "data", backwards)
    if weights == "psmal":
        write_layout("psmal", root)
    if weights in ("smal_species", "psmal", "partial"):
        monkeypatch.setattr(
            encoder_candidates, "shipped", lambda *_: pytest.fail("shipped weights were consulted")
        )
    metrics = train(short_form(setting, steps, root), tmp_path / "run")
    assert metrics["worst_pair_error_x100"] < FLIPPED
    if weights == "psmal":
        assert metrics["overlap_iou_x100"] > 68
