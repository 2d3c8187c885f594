"""`evaluate`: predict the maps or read them, then score them."""

import copy
import hashlib
import logging
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from syncdiff_jax.choices import shipped_weights
from syncdiff_jax.data.layouts import FOLDERS
from syncdiff_jax.data.loaded import file_map, mesh_digests
from syncdiff_jax.data.preparing import preprocess
from syncdiff_jax.encoder.weights import Weights, load_weights, random_weights, weights_path, with_model
from syncdiff_jax.errors import InputError
from syncdiff_jax.evaluation.map_files import SAVED_MAPS, map_paths, read_maps
from syncdiff_jax.evaluation.metrics import Scores, own_share, score
from syncdiff_jax.evaluation.prediction import Prediction, predict
from syncdiff_jax.evaluation.runs import METRICS_FILE, METRICS_VERSION
from syncdiff_jax.evaluation.score_files import (
    RESULT_FILES,
    maps_folder,
    save_maps_to,
    save_metrics,
    save_scores,
)
from syncdiff_jax.extensions.registration import polished
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.io.ownership import OutputFolder
from syncdiff_jax.runtime import in_threads, is_lead, progress
from syncdiff_jax.training.cluster import gather_objects
from syncdiff_jax.training.config.loading import plain_config
from syncdiff_jax.training.config.resolve import check_config, inference_of, method_of
from syncdiff_jax.training.datasets import Data, Losses, running_in, scored_data
from syncdiff_jax.training.method import Method
from syncdiff_jax.training.workdir import run_folder

Metrics = dict[str, Any]

_log = logging.getLogger(__name__)


def evaluate(
    config: ConfigDict,
    weights: str | Path | Weights | None,
    workdir: str | Path,
    *,
    model: Any = None,
    losses: Losses | None = None,
    maps: str | Path | None = None,
    save_maps: bool = False,
) -> Metrics:
    """Scores `weights` on the config's test pairs, writes the results to `workdir`, and returns metrics.

    Args:
        model, losses: as in `train`. The losses act only in test-time adaptation.
        maps: in place of weights, any method's maps, such as `maps/{y}-{x}.txt`. Each has a line for each
            vertex of Y's file, with a 0-based vertex of X's file.
        save_maps: also write what was scored, to `workdir/maps/{y}_{x}.txt`.
    """
    check_config(config)
    if (weights is None) == (maps is None):
        raise InputError("evaluate takes either weights, or None and maps=PATTERN")
    config, method, name, inputs = copy.deepcopy(config), Method(), "in memory", []
    if isinstance(weights, str | Path):
        inputs = [weights_path(weights)]
        name, weights = (
            str(weights if weights in shipped_weights() else inputs[0].resolve()),
            load_weights(weights),
        )
    if weights:
        config.data.seam_angle = weights.seam_angle or config.data.seam_angle
        if model is not None:
            config.model.inputs = weights.architecture.inputs
        method = method_of(config, model, losses, None)
        weights = with_model(weights, method.model)
    test = scored_data(config, Memory(config.data.memory_gb))
    if test.split.truth is None:
        raise InputError(f"{config.data.root}: has no ground truth to evaluate against; `match` needs none")
    if maps:
        maps = Path(maps).expanduser()
        inputs = map_paths(str(maps), test.split)
    folder = run_folder(Path(workdir).expanduser(), inputs)
    if is_lead():
        folder.check(RESULT_FILES)
        if save_maps:
            maps_folder(folder).check(path.as_posix() for path in map_paths(SAVED_MAPS, test.split))
    if weights:
        announce_evaluation(config, method)
        with running_in(folder.path):
            return score_weights(config, method, weights, name, test, folder, save_maps)
    found = read_maps(inputs, test.split, test.shapes)
    _log.info("the maps are scored as they are: the keys that convert, adapt or register maps have no effect")
    with running_in(folder.path):
        predictions = {position: found[position] for position in _own_pairs(test)}
        scores = score(test.split, test.shapes, predictions, config.eval.pck_max)
        known, curves = {"maps": str(Path(maps or "").absolute())}, {folder.path.resolve().name: scores.pck}
        return _save(config, test, scores, predictions, known, curves, folder, save_maps)


def announce_evaluation(config: ConfigDict, method: Method) -> None:
    settings = inference_of(config, method)
    if settings.compiled:
        _log.info("evaluation: jax on %s, in batches of %d", jax.default_backend(), settings.batch_size)
        if config.eval.backend == "numpy":
            _log.warning("eval.backend=numpy has no effect: test-time adaptation runs in JAX")
    else:
        _log.info("evaluation: numpy, pair by pair")
        if settings.batch_size > 1:
            _log.warning("eval.batch_size has no effect in NumPy; set eval.backend=jax")


def score_weights(
    config: ConfigDict,
    method: Method,
    weights: Weights,
    name: str,
    test: Data,
    folder: OutputFolder,
    save_maps: bool = False,
) -> Metrics:
    scores, predictions = predict_and_score(config, method, weights, test)
    known, curves = weights_metrics(weights, name), {config.name: scores.pck}
    known["execution"] |= {"eval.backend": "jax" if inference_of(config, method).compiled else "numpy"}
    known["test_shapes_trained_on"] = _count_trained_on(config, weights, test)
    if config.eval.untrained:
        first = random_weights(weights.architecture, config.seed, config.train.spread_times)
        untrained, _ = predict_and_score(config, method, first, test)
        known["untrained_geodesic_error_x100"] = untrained.summary()["geodesic_error_x100"]
        curves["untrained"] = untrained.pck
    return _save(config, test, scores, predictions, known, curves, folder, save_maps)


def predict_and_score(
    config: ConfigDict, method: Method, weights: Weights, test: Data
) -> tuple[Scores, dict[int, Prediction]]:
    """The scores of all hosts' pairs, and this host's maps between the files' vertices."""
    own = _own_pairs(test)
    found = predict(inference_of(config, method), weights, test.shapes, list(own.values()))

    def finished(task: tuple[tuple[int, int], Prediction]) -> Prediction:
        (x, y), maps = (test.shapes[index] for index in task[0]), task[1]
        if config.eval.register != "none":
            maps = polished(x, y, maps, config.eval.register, is_part=config.loss.partial)
        assert maps.x_to_y is not None
        return maps._replace(
            y_to_x=file_map(x, y, maps.y_to_x),
            x_to_y=file_map(y, x, maps.x_to_y),
            unrefined_y_to_x=file_map(x, y, maps.unrefined_y_to_x),
            overlap_y=None if maps.overlap_y is None else maps.overlap_y[y.from_file],
        )

    work = in_threads(finished, zip(own.values(), found, strict=True))
    work = progress(work, desc="registering", total=len(own), unit="pair", delay=3)
    predictions = dict(zip(own, work, strict=True))
    return score(test.split, test.shapes, predictions, config.eval.pck_max), predictions


def weights_metrics(weights: Weights, name: str) -> Metrics:
    """What `metrics.json` says of the weights themselves."""
    provenance = weights.provenance
    known: Metrics = {key: provenance[key] for key in ("steps", "train_seconds") if key in provenance}
    if "config" in provenance:
        known["training"] = {
            key: provenance[key] for key in ("config", "method", "steps") if key in provenance
        }
    return {"weights": name, "execution": dict(provenance.get("execution", {})), **known}


def with_config(metrics: Metrics, config: ConfigDict) -> Metrics:
    return {"format_version": METRICS_VERSION, **metrics, "config": plain_config(config)}


def _own_pairs(test: Data) -> dict[int, tuple[int, int]]:
    """This host's, by their row. Every host helps to preprocess."""
    pairs = [(x, y) for x, y in test.split.pairs.tolist()]
    preprocess(test.shapes[index] for index in np.unique(pairs))
    return {position: pairs[position] for position in own_share(pairs)}


def _scored_meshes(test: Data) -> dict[str, str]:
    used = np.unique(test.split.pairs)
    return mesh_digests([test.split.entries[index] for index in used], [test.shapes[index] for index in used])


def _count_trained_on(config: ConfigDict, weights: Weights, test: Data) -> int | None:
    if not weights.trained_on:
        _log.info("these weights do not record the shapes that they were trained on")
        return None
    # A benchmark's meshes are also known by name, since its copies differ in their rounding.
    layouts = set(weights.provenance.get("config", {}).get("data.train", "").split("+"))
    is_same = FOLDERS.get(config.data.test) in {FOLDERS[name] for name in layouts & FOLDERS.keys()}
    names, meshes = set(weights.trained_on.values()) if is_same else set(), _scored_meshes(test)
    count = sum(digest in weights.trained_on or name in names for digest, name in meshes.items())
    if count:
        _log.warning("%d of the %d test shapes were trained on", count, len(meshes))
    return count


def _save(
    config: ConfigDict,
    test: Data,
    scores: Scores,
    predictions: dict[int, Prediction],
    known: Metrics,
    curves: dict[str, np.ndarray],
    folder: OutputFolder,
    save_maps: bool,
) -> Metrics:
    meshes = _scored_meshes(test)
    digest = hashlib.sha256("".join(sorted(meshes)).encode()).hexdigest()[:16]
    metrics = scores.summary() | known | {"test_shapes": len(meshes), "test_meshes": digest}
    metrics = with_config(metrics | ({"note": test.split.note} if test.split.note else {}), config)
    if save_maps:
        predictions = {row: maps for share in gather_objects(predictions) for row, maps in share.items()}
    if is_lead():
        if save_maps:
            save_maps_to(folder, test.split, predictions)
        elif "weights" in known and maps_folder(folder).names():
            maps_folder(folder).clear()  # They are no longer the maps of these scores.
        with folder.writing(last=METRICS_FILE, keep_others=True) as scratch:
            title = f"{len(scores.pairs)} pairs of {config.data.test}"
            save_scores(scratch, test.split, test.shapes, scores, predictions, curves, title)
            save_metrics(scratch, metrics)
    return metrics
