"""From a config, a method and the data to trained weights, in a folder that can be resumed."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import jax
from ml_collections import ConfigDict

from syncdiff_jax.choices import SETTINGS
from syncdiff_jax.data.batches import with_mirror_images
from syncdiff_jax.data.loaded import mesh_digests
from syncdiff_jax.data.preparing import fingerprint, preprocess, preprocessing_meanwhile, with_eigenpairs
from syncdiff_jax.encoder.parameters import Params
from syncdiff_jax.encoder.weights import (
    WEIGHTS_FILE,
    Weights,
    load_weights,
    random_weights,
    weights_path,
    with_modules,
)
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.operators import ENCODER_EIGENPAIRS
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.io.files import write_text
from syncdiff_jax.io.ownership import OutputFolder
from syncdiff_jax.runtime import in_cluster, is_lead
from syncdiff_jax.training.additions import training_additions
from syncdiff_jax.training.checkpoints import Checkpoint
from syncdiff_jax.training.config.loading import config_json, load_config, plain_config
from syncdiff_jax.training.config.resolve import architecture_of, plan_of
from syncdiff_jax.training.config.schema import default_config, expanded
from syncdiff_jax.training.data_sets import Data
from syncdiff_jax.training.loop import Measure, publish, run_training
from syncdiff_jax.training.method import Method
from syncdiff_jax.training.plan import Plan
from syncdiff_jax.training.step import initial_state
from syncdiff_jax.training.workdir import CONFIG_FILE, CURVE_FILE, finished_weights, resume

# About an hour on two cores.
_LONG_ON_A_CPU = 3000

_log = logging.getLogger(__name__)


def trained_weights(
    config: ConfigDict,
    method: Method,
    data: Data,
    folder: OutputFolder,
    measure: Measure | None,
    test_shapes: Sequence[Prepared] = (),
) -> Weights:
    """Takes the steps that the folder lacks. The caller holds its lock.

    What `measure` finds is shown, and decides nothing. `test_shapes` are preprocessed beside the steps.
    """
    plan = plan_of(config, method)
    start = _starting_point(config, plan, data, folder)
    if isinstance(start, Weights):
        return start
    if start.step >= plan.steps:
        return publish(folder, start)

    def params_of(seed: int) -> Params:
        if config.train.initial_weights:
            return start.state.params
        return random_weights(start.architecture, seed, config.train.spread_times).params

    if plan.eval_every and not measure:
        _log.warning("train.eval_every has no effect: there is no ground truth")
    used = max(ENCODER_EIGENPAIRS, *(stage.k for stage in plan.stages))
    shapes, pairs = with_eigenpairs(data.shapes, used, besides=test_shapes), data.split.pairs
    # One process starts on the meshes that are ready, and compiles while the rest are made.
    if in_cluster():
        preprocess(shapes)
    if method.label:
        shapes = method.label(replace(data, shapes=shapes), start.architecture)
    with preprocessing_meanwhile([*shapes, *(() if config.eval.max_pairs else test_shapes)]):
        if config.data.mirror and not method.keeps_sides:
            shapes, pairs = with_mirror_images(shapes, pairs)
        return run_training(plan, start, shapes, pairs, folder, measure, params_of)


def _starting_point(config: ConfigDict, plan: Plan, data: Data, folder: OutputFolder) -> Checkpoint | Weights:
    """The folder's newest checkpoint, or the weights of its finished run, or else the first step."""
    record, meshes = plain_config(config), fingerprint(data.split.entries, data.shapes)
    defaults, encoder = plain_config(expanded(default_config())), architecture_of(config)

    def are_repaired() -> bool:
        return any(shape.read_surface().summary for shape in data.shapes)

    modules = plan.method.modules(encoder, data.shapes[0])
    weights = random_weights(encoder.with_modules(*modules), config.seed, config.train.spread_times)
    own, names = plan.method.record(weights), mesh_digests(data.split.entries, data.shapes)
    start, given = (
        resume(folder.path, record, defaults, meshes, are_repaired, own),
        config.train.initial_weights,
    )
    if start is None and given:
        folder = replace(folder, inputs=[weights_path(given)])
    if is_lead():
        folder.check([WEIGHTS_FILE, *[CURVE_FILE] * bool(plan.eval_every)])
    if start is None:
        if finished := finished_weights(folder.path, record, defaults, own, names):
            return with_modules(finished, *modules)
        if given:
            weights = load_weights(given)
            weights = with_modules(weights, *plan.method.modules(weights.architecture, data.shapes[0]))
        start = Checkpoint(
            0,
            initial_state(weights.params, plan.transformation),
            weights.architecture,
            record,
            meshes,
            trained_on=weights.trained_on,
            additions=training_additions(record, own, weights if given else None),
        )
    if is_lead():
        _save_config(config, folder)
    architecture = start.architecture.with_modules(*plan.method.modules(start.architecture, data.shapes[0]))
    return replace(
        start,
        architecture=architecture,
        config=record,
        data=meshes,
        method=own,
        trained_on=start.trained_on | names,
    )


def _save_config(config: ConfigDict, folder: OutputFolder) -> None:
    """A `config.json` that says the same is left alone: the user may have edited it, to resume with it."""
    with suppress(InputError):
        if plain_config(expanded(load_config(folder.path / CONFIG_FILE))) == plain_config(config):
            return
    with folder.writing(keep_others=True) as scratch:
        write_text(scratch / CONFIG_FILE, config_json(config))


def suggest_cpu_recipe(config: ConfigDict, method: Method) -> None:
    name, plan = config.name, plan_of(config, method)
    exact_steps = sum(stage.stop - stage.start for stage in plan.stages if not stage.samples)
    shorter = [each for each in (f"{name}_cpu", f"{name}_quick") if each in SETTINGS]
    if exact_steps > _LONG_ON_A_CPU and shorter and jax.default_backend() == "cpu":
        _log.warning(
            "%s exact steps take many hours on a CPU. --config %s is made for one",
            f"{exact_steps:,}",
            shorter[0],
        )
