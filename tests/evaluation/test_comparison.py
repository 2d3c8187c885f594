"""The statistics and the figures of `compare`, and what a result says of its method."""

import json
import shutil
import subprocess
from itertools import product

import numpy as np
import pytest

from syncdiff_jax import SETTINGS, compare, evaluate, get_setting, load_weights
from syncdiff_jax.choices import RECIPES
from syncdiff_jax.cli import ablations
from syncdiff_jax.encoder.weights import Weights, random_weights
from syncdiff_jax.evaluation.statistics import difference_interval
from syncdiff_jax.geometry.map_measures import conformal_distortion
from syncdiff_jax.training.additions import evaluation_additions, training_additions, weights_additions
from syncdiff_jax.training.config.loading import plain_config
from syncdiff_jax.training.config.schema import expanded
from tests.support import TINY, operators, tiny_config

STAR = [("0", str(y)) for y in range(1, 26)]
ALL = [(str(x), str(y)) for x, y in product(range(8), repeat=2)]


def share_excluding_zero(pairs, counts, seed_effect, shape_spread, shift=0.0, trials=500):
    rng, shapes = np.random.default_rng(0), np.array(pairs, int)

    def method(seeds):
        of_shapes = shape_spread * rng.normal(size=26) * (np.arange(26) > 0)
        return (
            seed_effect(rng, (seeds, 1))
            + of_shapes[shapes].sum(axis=1)
            + rng.normal(size=(seeds, len(pairs)))
        )

    intervals = [
        difference_interval(method(counts[0]) + shift, method(counts[1]), pairs) for _ in range(trials)
    ]
    return np.mean([low > 0 or high < 0 for low, high in intervals])


EFFECTS = {
    "none": lambda rng, size: np.zeros(size),
    "normal": lambda rng, size: 5 * rng.normal(size=size),
    "failures": lambda rng, size: 30.0 * (rng.random(size) < 0.3) + rng.normal(size=size),
}


@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize(
    ("pairs", "counts", "spread"), [(STAR, (3, 3), 1), (STAR, (5, 5), 0), (ALL, (3, 3), 2)]
)
def test_with_no_true_difference_the_interval_seldom_excludes_zero(effect, pairs, counts, spread):
    assert share_excluding_zero(pairs, counts, EFFECTS[effect], spread) <= 0.08


def test_a_true_difference_is_found_and_single_seeds_give_no_interval():
    assert share_excluding_zero(STAR, (3, 3), EFFECTS["none"], 1, shift=2, trials=50) > 0.9
    errors = np.random.default_rng(0).normal(size=(2, 1, 25))
    assert difference_interval(*errors, STAR) is None
    assert difference_interval(*errors, STAR, seeded=(False, False))


def test_conformal_distortion_is_that_of_the_singular_values():
    y = operators(0)
    same, x = np.arange(len(y.mass)), y.scaled(1)
    x.vertices[:, 0] *= 1.5
    before, after = (np.diff(each.vertices[y.faces], axis=1) for each in (y, x))
    values = np.linalg.svdvals(np.linalg.pinv(before) @ after)
    expected = np.average(
        values[:, 0] / values[:, 1] + values[:, 1] / values[:, 0] - 2, weights=y.mesh.face_areas()
    )
    assert conformal_distortion(x, y, same) == pytest.approx(expected, rel=1e-3)
    assert [conformal_distortion(y.scaled(2), y, each) for each in (same, 0 * same)] == pytest.approx(
        [0, 1], abs=1e-6
    )


@pytest.mark.parametrize("name", SETTINGS)
def test_the_top_of_configs_is_the_papers_method_and_the_rest_is_extended(name):
    config = plain_config(expanded(get_setting(name)))
    added = training_additions(config | {"train.initial_weights": ""}, {}, None) + evaluation_additions(
        config, {}
    )
    is_pretraining = "pretrain" in name and added == ["xyz input"]
    assert (not added or is_pretraining) == (RECIPES[name].parent.name != "extended")


def test_weights_pass_their_additions_on():
    assert "pseudo-labels from registration" in weights_additions(load_weights("humans"))
    assert "cut seams" in training_additions({}, {}, load_weights("topkids"))


def test_the_ablations_join_the_cluster_and_only_one_adapts_with_the_dirichlet_term(monkeypatch, tmp_path):
    weights, joined = {}, []

    def record(config, _, workdir):
        weights[workdir.name] = config.eval.adapt_dirichlet
        return {}

    monkeypatch.setattr(ablations, "evaluate", record)
    monkeypatch.setattr(ablations, "join_cluster", lambda: joined.append(not weights))
    ablations._run(["--weights", "topkids", "--only", "full", "a", "e", "--workdir", str(tmp_path)])
    assert weights == {"full": 0, "a": 0, "e": 5} and joined == [True]


@pytest.mark.thorough
def test_one_table_has_several_test_sets_and_compiles(small_figures, tmp_path):
    runs = []
    for split, name, seed in product(("test", "train"), ("ours_&_[50%]", "turned"), (0, 1)):
        config = tiny_config(small_figures, eval__split=split, eval__max_pairs=3)
        made_by = {"name": name, "seed": seed, "train.orient": name == "turned"}
        runs.append(tmp_path / str(len(runs)))
        evaluate(
            config,
            Weights(TINY, random_weights(TINY, seed + len(name)).params, {"config": made_by}),
            runs[-1],
        )
    rows, out = compare(runs, tmp_path / "table"), tmp_path / "table"
    assert [(row["test_set"], row["seeds"], row["additions"]) for row in rows] == [
        (name, 2, added) for name in ("demo", "demo (train)") for added in ("", "orientation search")
    ]
    conformal = [json.loads((run / "metrics.json").read_text())["conformal_distortion"] for run in runs[:2]]
    assert rows[0]["conformal_distortion"] == pytest.approx(np.mean(conformal))
    text, best = (out / "table.md").read_text(), min(row["geodesic_error_x100"] for row in rows[:2])
    assert (
        text.startswith("| Error ×100 | demo | demo (train) |")
        and f"**{best:.2f} ±" in text
        and "‡ turned" in text
    )
    assert all((out / name).read_bytes().startswith(b"%PDF") for name in ("pck.pdf", "texture.pdf"))
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex for the last check")
    (out / "main.tex").write_text(r"\documentclass{article}\begin{document}\input{table}\end{document}")
    subprocess.run(["pdflatex", "-halt-on-error", "main"], cwd=out, check=True, stdin=subprocess.DEVNULL)
