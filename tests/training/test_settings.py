import copy
import json

import pytest

from syncdiff_jax import SETTINGS, InputError, get_setting, load_config, load_weights, save_weights, train
from syncdiff_jax.choices import RECIPES, shipped_weights
from syncdiff_jax.encoder.weights import random_weights
from syncdiff_jax.training.config.loading import config_json
from syncdiff_jax.training.config.resolve import architecture_of, check_config, stages_of
from syncdiff_jax.training.config.schema import expanded, flat_config
from tests.generated_layouts import write_layout
from tests.support import TINY_CHANGES, K


@pytest.fixture(scope="module")
def data_root(tmp_path_factory):
    root, written = tmp_path_factory.mktemp("layouts"), {}

    def with_layouts(layouts):
        for layout in layouts:
            written[layout] = written.get(layout) or write_layout(layout, root)
        return written[layouts[0]]

    return with_layouts


# test_people.py runs that one without its body model.
@pytest.mark.parametrize("name", [name for name in SETTINGS if name != "people"])
@pytest.mark.thorough
def test_every_setting_trains_and_evaluates_in_its_layout(name, data_root, small_figures, tmp_path):
    config = expanded(load_config(RECIPES[name], {**TINY_CHANGES, "eval.max_pairs": 2}))
    assert load_config(RECIPES[name]).to_json() == get_setting(name).to_json()
    check_config(get_setting(name))
    stages_of(get_setting(name))

    layouts = [each for each in f"{config.data.train}+{config.data.test}".split("+") if each != "demo"]
    config.data.root = str(small_figures if name == "demo" else data_root(layouts))
    # The first stage alone, and small: every other is the same step at other sizes.
    first = config.train.stages[0]
    config.train.stages, config.train.steps = ({**first, "samples": 64 * bool(first["samples"]), "k": K},), 2
    config.data.elastic = min(config.data.elastic, 8)
    config.data.parts, config.data.variants = min(config.data.parts, 1), min(config.data.variants, 1)
    if name != "folder" and (config.data.align or config.data.register):
        # Matching a whole training set is slow, and test_recipes.py does it on a few figures.
        config.data.align = config.data.register = False
        config.data.builds, config.data.variants, config.data.teacher = 0, 0, ""
        config.loss.template = config.loss.overlap = 0.0
        config.loss.origin *= config.data.parts
        config.train.stages[0]["coupling"] = 1.0
    config.eval.adapt_samples = 64 * bool(config.eval.adapt_samples)
    if config.train.initial_weights:
        config.train.initial_weights = str(tmp_path / "start.npz")
        save_weights(config.train.initial_weights, random_weights(architecture_of(config), 0))
    metrics = train(config, tmp_path)
    assert (metrics["steps"], metrics["pairs"]) == (2, 2)
    assert 0 <= metrics["geodesic_error_x100"] < 150
    assert load_weights(tmp_path).architecture.inputs == config.model.inputs


def test_the_papers_other_protocols():
    assert get_setting("faust_a").eval.adapt_steps == 12
    assert get_setting("topkids").eval.adapt_dirichlet == 5
    assert "dt4d_intra" in get_setting("shrec16_pretrain").data.train.split("+")


def test_faust_is_the_papers_recipe():
    config = get_setting("faust")
    (only,) = stages_of(config)
    assert (only.stop, only.samples, only.k, only.dropout, config.loss.temperature) == (
        96_000,
        0,
        200,
        0.5,
        0.07,
    )
    assert [only.learning_rate_at(step) for step in (0, 48_000, 96_000)] == pytest.approx(
        [1e-3, 5.5e-4, 1e-4]
    )
    assert (config.train.optimiser, config.eval.refine, config.eval.adapt_steps) == ("adam", "none", 0)


@pytest.mark.parametrize("name", shipped_weights())
def test_shipped_weights_were_made_by_a_setting_as_it_stands(name):
    made_by = load_weights(name).provenance["config"]
    if name == "animals":  # Its setting and its layout had other names.
        made_by |= {"name": name, "data.train": "smal_mixed", "data.test": "smal_mixed"}
    now = json.loads(json.dumps(flat_config(expanded(get_setting(made_by["name"])))))
    assert {key for key in made_by if made_by[key] != now[key] and not key.startswith("eval.")} <= {
        "data.root",
        "data.orient",  # The keys that follow it are compared.
    }


def test_a_stage_changes_the_losses_and_turns_for_itself_alone():
    stages = "[{'steps': 1, 'diffusion': 3, 'turn_z': 20}, {'steps': 1}]"
    first, second = stages_of(load_config("faust", {"train.stages": stages}))
    assert (first.loss["diffusion"], first.turns) == (3, (0, 90, 20))
    assert (second.loss, second.turns) == ({}, (0, 90, 0))


def test_stages_shrink_in_proportion_to_the_steps():
    config = load_config("faust", {"train.stages": "[{'steps': 300}, {'steps': 100}]", "train.steps": "40"})
    assert [(stage.start, stage.stop) for stage in stages_of(config)] == [(0, 30), (30, 40)]


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("train.step", "3", "did you mean 'train.steps'"),
        ("train.steps", "many", "train.steps must be a whole number"),
        ("train.batch_size", "0", "train.batch_size must be at least 1"),
        ("loss.variant", "other", "loss.variant must be one of"),
        ("train.stages", "[{'steps': 5, 'samples': 30}]", r"stages\[0\].samples"),
        ("loss.origin", "1", "needs samples, and data.parts"),
        ("loss.template", "1", "needs samples and data.register"),
        ("loss.overlap", "1", "needs loss.template and loss.slack"),
        ("data.builds", "1", "needs data.register"),
        ("data.teacher", "humans", "needs data.register"),
        ("eval.adapt_samples", "100", "at least 256"),
        ("eval.headings", "0", "at least 1"),
    ],
)
def test_a_bad_value_is_named(key, value, message, small_figures, tmp_path):
    folder = {"data.root": small_figures, "data.train": "folder", "data.test": "folder"}
    with pytest.raises(InputError, match=message):
        train(load_config("faust", folder | {key: value}), tmp_path)


def test_one_key_orients_and_each_older_key_still_overrules_it(tmp_path):
    def switches(config):
        config = expanded(config)
        return [config.data.align, config.data.register, config.train.orient, config.eval.orient]

    config = load_config("faust", {"data.orient": "register+test"})
    assert switches(copy.deepcopy(config)) == [False, True, False, True]
    config.eval.orient, config.train.orient = False, True
    (tmp_path / "config.json").write_text(config_json(expanded(config)))
    assert switches(load_config(tmp_path / "config.json")) == [False, True, True, False]
    assert switches(load_config(tmp_path / "config.json", {"data.orient": "align"})) == [
        True,
        False,
        True,
        False,
    ]
    with pytest.raises(InputError, match=r"data\.orient must be none, or"):
        check_config(load_config("faust", {"data.orient": "eval"}))


@pytest.mark.parametrize(("given", "value"), [({}, None), ({"data.on_device": "false"}, False)])
def test_on_device_may_stay_unset(tmp_path, given, value):
    (tmp_path / "config.json").write_text(config_json(load_config("faust", given)))
    assert load_config(tmp_path / "config.json").data.on_device is value


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [("notes.yaml", "raise SystemExit", "a config is a .py file"), ("config.json", "[" * 10**5, "JSON")],
    ids=["yaml", "nested"],
)
def test_a_file_that_is_no_config_is_refused_and_not_run(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        load_config(tmp_path / name)
