"""`train` and `evaluate`: from a config to a workdir with weights, metrics and pictures."""

import copy
import errno
import json
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict
from threadpoolctl import threadpool_limits

from syncdiff_jax.choices import SETTINGS
from syncdiff_jax.collection.alignment import aligned, with_origins
from syncdiff_jax.config.loading import config_json, plain_config
from syncdiff_jax.config.resolve import (
    architecture_of,
    check_config,
    inference_of,
    method_of,
    plan_of,
    preparation_of,
    stages_of,
    upkeep_of,
)
from syncdiff_jax.config.schema import default_config
from syncdiff_jax.core.pair import Pair
from syncdiff_jax.data.builds import with_builds
from syncdiff_jax.data.dataset import Split, check_truth
from syncdiff_jax.data.parts import with_parts
from syncdiff_jax.data.preparing import (
    fingerprint,
    prepare_entries,
    preprocess,
    preprocessing_meanwhile,
    with_eigenpairs,
)
from syncdiff_jax.data.splits import find_split
from syncdiff_jax.data.variants import with_variants
from syncdiff_jax.encoder.weights import Weights, load_weights, random_weights, with_model
from syncdiff_jax.errors import InputError, RunError
from syncdiff_jax.evaluation.metrics import Scores, own_share, score
from syncdiff_jax.files import locked, write_text
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.geometry.operators import ENCODER_EIGENPAIRS
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.inference.orientation import reoriented
from syncdiff_jax.inference.prediction import Prediction, predict
from syncdiff_jax.matching.polish import polished
from syncdiff_jax.report.pictures import plot_pck, save_preview
from syncdiff_jax.report.sheets import save_csv
from syncdiff_jax.runtime import in_cluster, in_threads, is_lead, progress
from syncdiff_jax.training.checkpoints import Checkpoint
from syncdiff_jax.training.loop import run_training
from syncdiff_jax.training.method import Method
from syncdiff_jax.training.plan import Plan
from syncdiff_jax.training.step import initial_state
from syncdiff_jax.training.workdir import resume

Losses = Mapping[str, tuple[float, Callable[[Pair], Any]]]

METRICS_VERSION = 1
# About an hour on two cores.
_LONG_ON_A_CPU = 3000

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Data:
    split: Split
    shapes: tuple[Prepared, ...]


def train(
    config: ConfigDict,
    workdir: str | Path,
    *,
    model: Any = None,
    losses: Losses | None = None,
    optimiser: Any = None,
) -> dict[str, Any]:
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
    workdir, memory = Path(workdir).expanduser(), Memory(config.data.memory_gb)
    # The test data is read first, so that a fault in it does not wait for the end of training.
    test = _test_data(config, memory)
    data = _training_data(config, memory)
    if config.train.epochs and not config.train.steps:
        config = copy.deepcopy(config)
        config.train.steps = -(-config.train.epochs * len(data.split.pairs) // config.train.batch_size)
    with _running_in(workdir):
        plan = plan_of(config, method)
        start = _starting_point(config, plan, data, workdir)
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
            if config.data.register:
                has_codes = any(stage.loss["template"] for stage in plan.stages)
                shapes = with_origins(shapes, has_codes * start.architecture.features)
        reorient = partial(reoriented, pairs=pairs) if config.train.orient else None
        with preprocessing_meanwhile(later):
            weights = run_training(plan, upkeep_of(config), start, shapes, pairs, workdir, reorient)
        metrics = {name: weights.provenance[name] for name in ("steps", "train_seconds")}
        if test.split.truth is None:
            _log.info("there is no ground truth, so nothing is evaluated")
            return _save_metrics(workdir, config, metrics)
        return _evaluate(config, method, weights, test, workdir, metrics)


def evaluate(
    config: ConfigDict,
    weights: str | Path | Weights,
    workdir: str | Path,
    *,
    model: Any = None,
    losses: Losses | None = None,
) -> dict[str, Any]:
    """Scores `weights` on the config's test pairs, writes the results to `workdir`, and returns metrics."""
    check_config(config)
    weights = weights if isinstance(weights, Weights) else load_weights(weights)
    config = copy.deepcopy(config)
    config.data.seam_angle = weights.seam_angle or config.data.seam_angle
    if model is not None:
        config.model.inputs = weights.architecture.inputs
    method = method_of(config, model, losses, None)
    weights = with_model(weights, method.model)
    test = _test_data(config, Memory(config.data.memory_gb))
    if test.split.truth is None:
        raise InputError(f"{config.data.root}: has no ground truth to evaluate against; `match` needs none")
    workdir = Path(workdir).expanduser()
    with _running_in(workdir):
        known: dict[str, Any] = {
            name: weights.provenance[name]
            for name in ("steps", "train_seconds")
            if name in weights.provenance
        }
        return _evaluate(config, method, weights, test, workdir, known)


@contextmanager
def _running_in(workdir: Path) -> Iterator[None]:
    try:
        # NumPy's idle threads spin, and would take the cores from XLA's.
        with locked(workdir, "--workdir") if is_lead() else nullcontext(), threadpool_limits(1):
            yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise RunError(
            f"{error.filename or workdir}: {error.strerror}. Earlier checkpoints are whole: "
            "free some space, and run the same command to go on"
        ) from error


def _starting_point(config: ConfigDict, plan: Plan, data: _Data, workdir: Path) -> Checkpoint:
    """What `workdir` holds, or else the first step."""
    record, meshes = plain_config(config), fingerprint(data.split.entries, data.shapes)

    def are_repaired() -> bool:
        return any(shape.read_surface().summary for shape in data.shapes)

    weights = random_weights(architecture_of(config, plan.method), config.seed, config.train.spread_times)
    own = plan.method.record(weights.params)
    start = resume(workdir, record, plain_config(default_config()), meshes, are_repaired, own)
    if start is None:
        if given := config.train.initial_weights:
            weights = with_model(load_weights(given), plan.method.model)
        state = initial_state(weights.params, plan.transformation)
        start = Checkpoint(0, state, weights.architecture, record, meshes)
    if is_lead():
        write_text(workdir / "config.json", config_json(config))
    architecture = replace(start.architecture, module=plan.method.model)
    return replace(start, architecture=architecture, config=record, data=meshes, method=own)


def _test_data(config: ConfigDict, memory: Memory) -> _Data:
    split = _find(config, config.data.test, config.eval.split)
    shapes = prepare_entries(split.entries, preparation_of(config), memory)
    check_truth(split, [shape.file_size for shape in shapes])
    return _Data(split, shapes)


def _training_data(config: ConfigDict, memory: Memory) -> _Data:
    split = _find(config, config.data.train, "train")
    if config.data.variants:
        split = with_variants(split, config.data.variants, across=config.data.register)
    if config.data.parts:
        split = with_parts(split, config.data.parts, config.data.eigenpairs)
    if config.data.builds:
        split = with_builds(split, config.data.builds, config.data.eigenpairs, cut=config.data.cut_builds)
    shapes = prepare_entries(split.entries, preparation_of(config), memory)
    return _Data(split, tuple(replace(s, shuns_shipped=not config.data.use_shipped) for s in shapes))


def _find(config: ConfigDict, layouts: str, name: str) -> Split:
    return find_split(layouts, config.data.root, name, f"{config.data.train}+{config.data.test}")


def _suggest_quick_recipe(config: ConfigDict) -> None:
    exact_steps = sum(stage.stop - stage.start for stage in stages_of(config) if not stage.samples)
    if exact_steps > _LONG_ON_A_CPU and f"{config.name}_quick" in SETTINGS and jax.default_backend() == "cpu":
        _log.warning(
            "%s exact steps take many hours on a CPU. --config %s_quick is made for one",
            f"{exact_steps:,}",
            config.name,
        )


def _evaluate(
    config: ConfigDict, method: Method, weights: Weights, test: _Data, workdir: Path, known: dict[str, Any]
) -> dict[str, Any]:
    scores, predictions = _score(config, method, weights, test)
    metrics, curves = scores.summary() | known, {config.name: scores.pck}
    if config.eval.untrained:
        first = random_weights(weights.architecture, config.seed, config.train.spread_times)
        untrained, _ = _score(config, method, first, test)
        metrics["untrained_geodesic_error_x100"] = untrained.summary()["geodesic_error_x100"]
        curves["untrained"] = untrained.pck
    if test.split.note:
        metrics["note"] = test.split.note
    if is_lead():
        _save_pairs(workdir / "pairs.csv", test.split, scores)
        plot_pck(
            workdir / "pck.png", scores.thresholds, curves, f"{len(scores.pairs)} pairs of {config.data.test}"
        )
        _save_typical_pair(workdir / "transfer.png", test, scores, predictions)
    return _save_metrics(workdir, config, metrics)


def _score(
    config: ConfigDict, method: Method, weights: Weights, test: _Data
) -> tuple[Scores, dict[int, Prediction]]:
    everything = test.split.pairs
    chosen = np.arange(len(everything))
    if 0 < config.eval.max_pairs < len(everything):
        # The same subset for every seed, and distinct pairs before those of a shape with itself.
        order = np.random.default_rng(0).permutation(chosen)
        order = order[np.argsort(everything[order, 0] == everything[order, 1], kind="stable")]
        chosen = np.sort(order[: config.eval.max_pairs])
    pairs = [(x, y) for x, y in everything[chosen].tolist()]
    preprocess(test.shapes[index] for index in np.unique(pairs))
    own = own_share(pairs)
    found = predict(inference_of(config, method), weights, test.shapes, [pairs[position] for position in own])
    predictions = dict(zip(own, found, strict=True))

    def register(position: int) -> Prediction:
        x, y = (test.shapes[index] for index in pairs[position])
        return polished(x, y, predictions[position], config.eval.register, is_part=config.loss.partial)

    if config.eval.register != "none":
        work = progress(in_threads(register, own), desc="registering", total=len(own), unit="pair", delay=3)
        predictions = dict(zip(own, work, strict=True))
    return score(test.split, test.shapes, chosen.tolist(), predictions, config.eval.pck_max), predictions


def _save_pairs(path: Path, split: Split, scores: Scores) -> None:
    columns = {
        "geodesic_error_x100": 100 * scores.rows["error"],
        "unrefined_geodesic_error_x100": 100 * scores.rows["unrefined"],
        "dirichlet_energy": scores.rows["dirichlet"],
        "coverage": scores.rows["coverage"],
        "round_trip_error_x100": 100 * scores.rows["round_trip"],
        "mirrored_share": scores.rows["mirrored"],
    }
    if split.marks_overlap:
        columns["overlap_iou_x100"] = 100 * scores.rows["iou"]
    names = [[split.entries[index].name for index in side] for side in scores.pairs.T]
    save_csv(path, ["x", "y", *columns], zip(*names, *(c.tolist() for c in columns.values()), strict=True))


def _save_typical_pair(path: Path, test: _Data, scores: Scores, predictions: dict[int, Prediction]) -> None:
    """Draws the pair of median error, not the best."""
    distinct = [position for position in predictions if len(set(scores.pairs[position])) == 2]
    ranked = sorted(distinct or predictions, key=lambda position: scores.rows["error"][position])
    if ranked:
        position = ranked[len(ranked) // 2]
        x, y = scores.pairs[position]
        meshes = test.shapes[y].operators.mesh, test.shapes[x].operators.mesh
        names = test.split.entries[y].name, test.split.entries[x].name
        save_preview(path, *meshes, predictions[position].y_to_x, *names)


def _save_metrics(workdir: Path, config: ConfigDict, metrics: dict[str, Any]) -> dict[str, Any]:
    metrics = {"format_version": METRICS_VERSION, **metrics, "config": plain_config(config)}
    if is_lead():
        write_text(workdir / "metrics.json", json.dumps(metrics, indent=2) + "\n")
    return metrics
