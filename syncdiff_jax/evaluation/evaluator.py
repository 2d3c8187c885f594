"""Predicting a test set's maps or reading them, scoring them, and writing the results."""

import hashlib
import logging
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from syncdiff_jax.core.conversion import Conversion
from syncdiff_jax.data.layouts import FOLDERS
from syncdiff_jax.data.loaded import file_map, mesh_digests
from syncdiff_jax.data.preparing import preprocess
from syncdiff_jax.encoder.weights import Weights, random_weights
from syncdiff_jax.errors import InputError
from syncdiff_jax.evaluation.inference import Inference, Prediction
from syncdiff_jax.evaluation.map_files import map_paths, read_maps
from syncdiff_jax.evaluation.metrics import Scores, own_share, score
from syncdiff_jax.evaluation.prediction import predict
from syncdiff_jax.evaluation.runs import METRICS_FILE, METRICS_VERSION
from syncdiff_jax.evaluation.score_files import (
    maps_folder,
    save_maps_to,
    save_metrics,
    save_scores,
)
from syncdiff_jax.io.ownership import OutputFolder
from syncdiff_jax.runtime import in_threads, is_lead, progress
from syncdiff_jax.training.additions import evaluation_additions, method_entry, weights_additions
from syncdiff_jax.training.cluster import gather_objects
from syncdiff_jax.training.config.loading import plain_config, shareable
from syncdiff_jax.training.config.resolve import adaptation_of, objective_of
from syncdiff_jax.training.data_sets import Data
from syncdiff_jax.training.method import Method, function_name
from syncdiff_jax.training.workdir import running_in

Metrics = dict[str, Any]

_log = logging.getLogger(__name__)


def score_maps(
    config: ConfigDict, pattern: Path, test: Data, folder: OutputFolder, save_maps: bool
) -> Metrics:
    """Any method's maps, as they are."""
    found = read_maps(map_paths(str(pattern), test.split), test.split, test.shapes, config.eval.map_base)
    _log.info("the maps are scored as they are: the keys that convert, adapt or register maps have no effect")
    with running_in(folder.path):
        predictions = {position: found[position] for position in _own_pairs(test)}
        scores = score(test.split, test.shapes, predictions, config.eval.pck_max)
        known = {"maps": shared_name(pattern, folder.path), "method": method_entry(["maps from files"])}
        curves = {folder.path.resolve().name: scores.pck}
        return _save(config, test, scores, predictions, known, curves, folder, save_maps)


def score_weights(
    config: ConfigDict,
    method: Method,
    weights: Weights,
    name: str,
    test: Data,
    folder: OutputFolder,
    save_maps: bool = False,
) -> Metrics:
    """The caller holds the folder's lock. `name` is what `metrics.json` calls the weights."""
    known = _weights_metrics(config, method, weights, name)
    if test.split.truth is None:
        _log.info("there is no ground truth, so nothing is evaluated")
        if is_lead():
            with folder.writing(keep_others=True) as scratch:
                save_metrics(scratch, _with_config(known, config))
        return _with_config(known, config)
    settings = inference_of(config, method)
    _announce(settings, config.eval.backend)
    scores, predictions = predict_and_score(config, method, weights, test)
    known["execution"] |= {"eval.backend": "jax" if settings.compiled else "numpy"}
    known["test_shapes_trained_on"], curves = (
        _count_trained_on(config, weights, test),
        {config.name: scores.pck},
    )
    if config.eval.untrained:
        first = random_weights(weights.architecture, config.seed, config.train.spread_times)
        untrained, _ = predict_and_score(config, method, first, test)
        known["untrained_geodesic_error_x100"] = untrained.summary()["geodesic_error_x100"]
        curves["untrained"] = untrained.pck
    return _save(config, test, scores, predictions, known, curves, folder, save_maps)


def measure(config: ConfigDict, method: Method, test: Data, weights: Weights) -> dict[str, float]:
    """A point of the error curve."""
    summary = predict_and_score(config, method, weights, test)[0].summary()
    return {name: summary[name] for name in ("geodesic_error_x100", "auc")}


def inference_of(config: ConfigDict, method: Method = Method()) -> Inference:
    options, adaptation = config.eval, adaptation_of(config, method)
    objective = objective_of(config, method) if method.predict or method.soft_map else None
    prefers_jax = options.backend == "auto" and jax.default_backend() != "cpu" and not method.features
    needs_jax = bool(adaptation or objective or method.pair_model is not None)
    if method.features and (needs_jax or options.backend == "jax"):
        raise InputError(
            "config.eval.headings must be 1 with eval.backend=jax, eval.adapt_steps, "
            "or a pair model, soft map or prediction of your own"
        )
    conversion = Conversion(options.conversion, options.refine, options.refine_steps)
    compiled = options.backend == "jax" or prefers_jax or needs_jax
    own = method.pose, method.features, method.overlap, method.predict, objective
    return Inference(conversion, adaptation, options.batch_size, compiled, *own)


def shared_name(path: Path, workdir: Path) -> str:
    """A path for a file that people share: from the workdir if it is near, and else its last two names."""
    path, workdir = path.resolve(), workdir.resolve()
    is_near = path.is_relative_to(workdir.parent) and workdir.parent != Path(workdir.anchor)
    return Path(os.path.relpath(path, workdir if is_near else path.parent.parent)).as_posix()


def predict_and_score(
    config: ConfigDict, method: Method, weights: Weights, test: Data
) -> tuple[Scores, dict[int, Prediction]]:
    """The scores of all hosts' pairs, and this host's maps between the files' vertices."""
    own = _own_pairs(test)
    found = predict(inference_of(config, method), weights, test.shapes, list(own.values()))

    def finished(task: tuple[tuple[int, int], Prediction]) -> Prediction:
        (x, y), maps = (test.shapes[index] for index in task[0]), task[1]
        maps = method.refine(x, y, maps) if method.refine else maps
        assert maps.x_to_y is not None
        return maps._replace(
            y_to_x=file_map(x, y, maps.y_to_x),
            x_to_y=file_map(y, x, maps.x_to_y),
            unrefined_y_to_x=file_map(x, y, maps.unrefined_y_to_x),
            overlap_y=None if maps.overlap_y is None else maps.overlap_y[y.from_file],
        )

    work = in_threads(finished, zip(own.values(), found, strict=True))
    work = progress(work, desc="refining", total=len(own), unit="pair", delay=3)
    predictions = dict(zip(own, work, strict=True))
    return score(test.split, test.shapes, predictions, config.eval.pck_max), predictions


def _announce(settings: Inference, backend: str) -> None:
    if settings.compiled:
        _log.info("evaluation: jax on %s, in batches of %d", jax.default_backend(), settings.batch_size)
        if backend == "numpy":
            _log.warning("eval.backend=numpy has no effect: adaptation and code of your own run in JAX")
    else:
        _log.info("evaluation: numpy, pair by pair")
        if settings.batch_size > 1:
            _log.warning("eval.batch_size has no effect in NumPy; set eval.backend=jax")


def _weights_metrics(config: ConfigDict, method: Method, weights: Weights, name: str) -> Metrics:
    """What `metrics.json` says of how the maps came about."""
    provenance, own = weights.provenance, method.names()
    if method.predict and "predict" not in method.from_config:
        own["predict"] = function_name(method.predict)
    if not config.eval.adapt_steps:
        own.pop("losses", None)
    known: Metrics = {key: provenance[key] for key in ("steps", "train_seconds") if key in provenance}
    if "config" in provenance:
        known["training"] = {key: provenance[key] for key in ("method", "steps") if key in provenance}
        known["training"]["config"] = shareable(provenance["config"])
    added = weights_additions(weights) + evaluation_additions(plain_config(config), own)
    known |= {"method": method_entry(added), "execution": dict(provenance.get("execution", {}))}
    return {"weights": name, **known} | ({"arguments": own} if own else {})


def _with_config(metrics: Metrics, config: ConfigDict) -> Metrics:
    return {"format_version": METRICS_VERSION, **metrics, "config": shareable(plain_config(config))}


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
    metrics = _with_config(metrics | ({"note": test.split.note} if test.split.note else {}), config)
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
