"""`train`: from a config and a method to weights, which are then evaluated."""

import copy
import logging
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
from ml_collections import ConfigDict

from syncdiff_jax.choices import SETTINGS
from syncdiff_jax.data.batches import with_mirror_images
from syncdiff_jax.data.loaded import mesh_digests
from syncdiff_jax.data.preparing import fingerprint, preprocess, preprocessing_meanwhile, with_eigenpairs
from syncdiff_jax.encoder.weights import (
    WEIGHTS_FILE,
    Weights,
    load_weights,
    random_weights,
    weights_path,
    with_model,
)
from syncdiff_jax.errors import InputError
from syncdiff_jax.evaluation.evaluator import (
    Metrics,
    announce_evaluation,
    predict_and_score,
    score_weights,
    weights_metrics,
    with_config,
)
from syncdiff_jax.evaluation.score_files import RESULT_FILES, save_metrics
from syncdiff_jax.extensions.pseudo_labels import aligned, on_their_wholes, with_origins
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.geometry.operators import ENCODER_EIGENPAIRS
from syncdiff_jax.io.files import write_text
from syncdiff_jax.io.ownership import OutputFolder
from syncdiff_jax.runtime import in_cluster, is_lead
from syncdiff_jax.scans.matching.orientation import reoriented
from syncdiff_jax.training.checkpoints import Checkpoint
from syncdiff_jax.training.config.loading import config_json, load_config, plain_config
from syncdiff_jax.training.config.resolve import (
    architecture_of,
    check_config,
    method_of,
    plan_of,
    stages_of,
    upkeep_of,
)
from syncdiff_jax.training.config.schema import default_config
from syncdiff_jax.training.datasets import Data, Losses, running_in, scored_data, training_data
from syncdiff_jax.training.loop import run_training
from syncdiff_jax.training.plan import Plan
from syncdiff_jax.training.step import initial_state
from syncdiff_jax.training.workdir import CONFIG_FILE, CURVE_FILE, resume, run_folder

# About an hour on two cores.
_LONG_ON_A_CPU = 3000

_log = logging.getLogger(__name__)


def train(
    config: ConfigDict,
    workdir: str | Path,
    *,
    model: Any = None,
    losses: Losses | None = None,
    optimiser: Any = None,
) -> Metrics:
    """Trains, or resumes what `workdir` holds, and evaluates if there is ground truth. Returns metrics.

    Args:
        model: a Flax module in place of DiffusionNet. `model(shape, key=None)` gives a row of features for
            each row of the `Shape`, and gets a key only in training.
        losses: `{name: (weight, loss)}`, added to the config's terms. `loss(pair)` gives one number.
        optimiser: an Optax optimiser, in place of `train.optimiser` and the stages' learning rates.
    """
    check_config(config)
    method = method_of(config, model, losses, optimiser)
    _suggest_quick_recipe(config)
    folder, memory = run_folder(Path(workdir).expanduser()), Memory(config.data.memory_gb)
    # The test data is read first, so that a fault in it does not wait for the end of training.
    test, data = scored_data(config, memory), training_data(config, memory)
    if config.train.epochs and not config.train.steps:
        config = copy.deepcopy(config)
        config.train.steps = -(-config.train.epochs * len(data.split.pairs) // config.train.batch_size)

    def measure(weights: Weights) -> dict[str, float]:
        summary = predict_and_score(config, method, weights, test)[0].summary()
        return {name: summary[name] for name in ("geodesic_error_x100", "auc")}

    with running_in(folder.path):
        plan, upkeep = plan_of(config, method), upkeep_of(config)
        start = _starting_point(config, plan, data, folder)
        if test.split.truth:
            announce_evaluation(config, method)
        elif upkeep.eval_every:
            _log.warning("train.eval_every has no effect: there is no ground truth")
            upkeep = replace(upkeep, eval_every=0)
        shapes, pairs = data.shapes, data.split.pairs
        later = test.shapes if test.split.truth and not config.eval.max_pairs else ()
        if start.step < plan.steps:
            used = max(ENCODER_EIGENPAIRS, *(stage.k for stage in plan.stages))
            shapes = with_eigenpairs(shapes, used, besides=test.shapes)
            # Otherwise training starts on the meshes that are ready, and compiles while the rest are made.
            if config.data.align or config.data.register or in_cluster():
                preprocess(shapes)
            shapes = aligned(shapes) if config.data.align else shapes
            later = (*shapes, *later)
            if config.data.register and config.loss.partial:
                shapes = on_their_wholes(shapes, pairs)
            elif config.data.register:
                has_codes = any(stage.loss["template"] for stage in plan.stages)
                teacher = load_weights(config.data.teacher) if config.data.teacher else None
                shapes = with_origins(shapes, has_codes * start.architecture.features, teacher)
        if config.data.mirror and (config.data.register or config.data.parts or config.data.variants):
            _log.warning("data.mirror has no effect with data.register, parts or variants")
        elif config.data.mirror:
            shapes, pairs = with_mirror_images(shapes, pairs)
        reorient = partial(reoriented, pairs=pairs) if config.train.orient else None
        with preprocessing_meanwhile(later):
            weights = run_training(plan, upkeep, start, shapes, pairs, folder, reorient, measure)
        name = str((folder.path / WEIGHTS_FILE).resolve())
        if test.split.truth:
            return score_weights(config, method, weights, name, test, folder)
        _log.info("there is no ground truth, so nothing is evaluated")
        metrics = with_config(weights_metrics(weights, name), config)
        if is_lead():
            with folder.writing(keep_others=True) as scratch:
                save_metrics(scratch, metrics)
        return metrics


def _starting_point(config: ConfigDict, plan: Plan, data: Data, folder: OutputFolder) -> Checkpoint:
    """What the folder holds, or else the first step."""
    record, meshes = plain_config(config), fingerprint(data.split.entries, data.shapes)

    def are_repaired() -> bool:
        return any(shape.read_surface().summary for shape in data.shapes)

    weights = random_weights(architecture_of(config, plan.method), config.seed, config.train.spread_times)
    own = plan.method.record(weights.params)
    start = resume(folder.path, record, plain_config(default_config()), meshes, are_repaired, own)
    if start is None:
        if given := config.train.initial_weights:
            weights = with_model(load_weights(given), plan.method.model)
            folder = replace(folder, inputs=[weights_path(given)])
        state = initial_state(weights.params, plan.transformation)
        start = Checkpoint(0, state, weights.architecture, record, meshes, trained_on=weights.trained_on)
    if is_lead():
        folder.check([WEIGHTS_FILE, *RESULT_FILES, *[CURVE_FILE] * bool(config.train.eval_every)])
        _save_config(config, folder)
    return replace(
        start,
        architecture=replace(start.architecture, module=plan.method.model),
        config=record,
        data=meshes,
        method=own,
        trained_on=start.trained_on | mesh_digests(data.split.entries, data.shapes),
    )


def _save_config(config: ConfigDict, folder: OutputFolder) -> None:
    """A `config.json` that says the same is left alone: the user may have edited it, to resume with it."""
    with suppress(InputError):
        if plain_config(load_config(folder.path / CONFIG_FILE)) == plain_config(config):
            return
    with folder.writing(keep_others=True) as scratch:
        write_text(scratch / CONFIG_FILE, config_json(config))


def _suggest_quick_recipe(config: ConfigDict) -> None:
    exact_steps = sum(stage.stop - stage.start for stage in stages_of(config) if not stage.samples)
    if exact_steps > _LONG_ON_A_CPU and f"{config.name}_quick" in SETTINGS and jax.default_backend() == "cpu":
        _log.warning(
            "%s exact steps take many hours on a CPU. --config %s_quick is made for one",
            f"{exact_steps:,}",
            config.name,
        )
