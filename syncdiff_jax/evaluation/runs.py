"""Finished runs read back, and those that differ only in their seed put together."""

import csv
import io
import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from syncdiff_jax.encoder.weights import WEIGHTS_FILE, load_weights
from syncdiff_jax.errors import InputError
from syncdiff_jax.io.reading import decode, naming, read_bytes, read_json
from syncdiff_jax.training.additions import UNKNOWN, evaluation_additions, method_entry, training_additions

METRICS_VERSION = 1
METRICS_FILE, PAIRS_FILE, EXAMPLE_FILE = "metrics.json", "pairs.csv", "example.npz"
# Keys that say where and how quickly a run went, and not what it computed.
_INCIDENTAL = {"seed", "data.root", "data.memory_gb", "data.on_device", "data.orient", "train.batching"}
_INCIDENTAL |= {"train.checkpoint_every", "train.log_every", "train.eval_every", "train.max_skipped"}
_INCIDENTAL |= {"eval.backend", "eval.batch_size", "eval.untrained", "eval.max_pairs"}
_INCIDENTAL |= {"data.truth", "data.index_base", "eval.map_base"}


@dataclass(frozen=True, eq=False)
class Run:
    """`errors` are each pair's, ×100, by the names of X and Y. `recipe` is what its seeds have in common."""

    folder: Path
    metrics: dict[str, Any]
    errors: dict[tuple[str, str], float]
    name: str
    recipe: dict[str, Any]
    seed: int | None

    @property
    def test_set(self) -> str:
        """A benchmark is known by its layout, and a folder by its name."""
        config = self.metrics["config"]
        name = str(config.get("data.test", "the test set"))
        name = Path(config.get("data.root", "")).name or name if name == "folder" else name
        return f"{name} (train)" if config.get("eval.split") == "train" else name

    @property
    def kind(self) -> str | list[str]:
        """`method` of the metrics. Runs of the first releases have only their configs."""
        if "method" in self.metrics:
            return self.metrics["method"]
        if "maps" in self.metrics:
            return ["maps from files"]
        config, training = self.metrics["config"], self.metrics.get("training")
        added = (
            training_additions(training["config"], training.get("method", {}), None)
            if training
            else [UNKNOWN]
        )
        return method_entry(added + evaluation_additions(config, {}))


def read_run(source: str | Path) -> Run:
    """From a run's folder, or its `metrics.json`."""
    folder = Path(source).expanduser()
    folder = folder.parent if folder.name == METRICS_FILE else folder
    if not (folder / METRICS_FILE).is_file():
        raise InputError(f"{folder}: has no {METRICS_FILE}; give folders that train or evaluate has finished")
    metrics = read_json(folder / METRICS_FILE)
    with naming(folder / METRICS_FILE):
        try:
            version, is_scored = int(metrics["format_version"]), "pck" in metrics
            origin = _origin(folder, metrics)
            if is_scored:
                float(metrics["geodesic_error_x100"] + metrics["auc"] + metrics["pairs"])
                np.array([metrics["pck"]["thresholds"], metrics["pck"]["shares"]], float)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError("is damaged, or was not written by syncdiff") from error
        if version > METRICS_VERSION:
            raise InputError(f"format version {version} needs a newer syncdiff-jax")
        if not is_scored:
            raise InputError("this run was not scored, as its data had no ground truth")
    _check_current(folder, metrics)
    return Run(folder, metrics, _read_errors(folder / PAIRS_FILE, metrics["pairs"]), *origin)


def check_same_pairs(runs: Sequence[Run]) -> None:
    first = runs[0]
    for run in runs[1:]:
        meshes = {each.metrics.get("test_meshes") for each in (first, run)} - {None}
        if odd := sorted(first.errors.keys() ^ run.errors.keys()):
            cause = (
                f"{len(run.errors)} and {len(first.errors)} pairs, and only one has {' with '.join(odd[0])}"
            )
        elif len(meshes) > 1:
            cause = "their meshes have the same names, and other content"
        elif run.metrics["pck"]["thresholds"] != first.metrics["pck"]["thresholds"]:
            raise InputError(
                f"{run.folder} and {first.folder} have different eval.pck_max, so their AUCs differ"
            )
        else:
            continue
        raise InputError(
            f"{run.folder} and {first.folder} were scored on different pairs: {cause}. "
            "Evaluate both with the same data.test and eval.max_pairs"
        )


def by_method(runs: Sequence[Run]) -> dict[str, list[Run]]:
    """Each method's seeds under a label, in the order given. A repeated seed starts another method."""
    groups: defaultdict[tuple[str, int], list[Run]] = defaultdict(list)
    seen: Counter[tuple[str, int | None]] = Counter()
    for run in runs:
        recipe = json.dumps([run.name, run.recipe], sort_keys=True)
        groups[recipe, seen[recipe, run.seed]].append(run)
        seen[recipe, run.seed] += 1
    firsts = [seeds[0] for seeds in groups.values()]
    labels = [_label(run, next(other for other in firsts if other.name == run.name)) for run in firsts]
    return {
        label if labels.count(label) == 1 else f"{label} ({seeds[0].folder})": seeds
        for label, seeds in zip(labels, groups.values(), strict=True)
    }


def pair_errors(seeds: Sequence[Run]) -> Float[np.ndarray, "seeds pairs"]:
    """In the order of the pairs' names."""
    return np.array([[run.errors[pair] for pair in sorted(run.errors)] for run in seeds])


def _check_current(folder: Path, metrics: dict[str, Any]) -> None:
    """The seconds that a training took tell its weights from any others."""
    path = folder / str(metrics.get("weights", WEIGHTS_FILE))
    if "train_seconds" in metrics and path.suffix == ".npz" and path.is_file():
        provenance = load_weights(path).provenance
        if any(provenance.get(key) != metrics.get(key) for key in ("steps", "train_seconds")):
            raise InputError(
                f"{folder / METRICS_FILE}: scores other weights than {path} now holds. "
                "Run the same train or evaluate command again"
            )


def _origin(folder: Path, metrics: dict[str, Any]) -> tuple[str, dict[str, Any], int | None]:
    """The name, recipe and seed of what was scored."""
    config, training = metrics["config"], metrics.get("training")
    if "weights" not in metrics and "maps" not in metrics and (folder / "config.json").is_file():
        training = {"config": config}  # A release that named no weights has trained here.
    if not training:
        name = Path(metrics["weights"]).stem if "weights" in metrics else folder.resolve().name
        training = {"config": {"name": name, "seed": None}}
    scoring = {
        key: value for key, value in config.items() if key.startswith("eval.") and "maps" not in metrics
    }
    if scoring.get("eval.adapt_steps"):
        scoring |= {f"adapting {key}": value for key, value in config.items() if key.startswith("loss.")}
    recipe = {key: value for key, value in (training["config"] | scoring).items() if key not in _INCIDENTAL}
    method = training.get("method", {})
    recipe |= {f"losses.{name}": weight for name, weight in method.get("losses", {}).items()}
    recipe |= {part: method.get(part) for part in ("model", "pair_model", "extras", "soft_map", "solver")}
    recipe |= {key: value for key, value in metrics.get("arguments", {}).items() if key != "losses"}
    recipe |= {f"losses.{name}": w for name, w in metrics.get("arguments", {}).get("losses", {}).items()}
    recipe["steps"] = training.get("steps")
    for part in ("model", "pair_model", "optimiser"):
        recipe[f"own {part}"] = [f"{value:.3g}" for value in method.get(f"{part}_probe", ())]
    # A key that is unset, or that an earlier release lacks, sets no run apart.
    recipe = {key: value for key, value in recipe.items() if value}
    return str(training["config"]["name"]), recipe, training["config"]["seed"]


def _label(run: Run, first: Run) -> str:
    """The name, with what sets it apart from the first run of that name."""
    changed = sorted(key for key in run.recipe | first.recipe if run.recipe.get(key) != first.recipe.get(key))
    implied = {"steps": "train.steps", "own model": "model", "own pair_model": "pair_model"}
    words = [
        key if isinstance(value := run.recipe.get(key, 0), list) else f"{key}={value}"
        for key in changed
        if implied.get(key) not in changed and not key.startswith("adapting ")
    ]
    return ", ".join([run.name, *words]) if len(words) <= 3 else f"{run.name} ({run.folder.name})"


def _read_errors(path: Path, count: int) -> dict[tuple[str, str], float]:
    with naming(path):
        text = decode(read_bytes(path))
        try:
            rows = list(csv.DictReader(io.StringIO(text)))
            errors = {(row["x"], row["y"]): float(row["geodesic_error_x100"]) for row in rows}
        except (csv.Error, KeyError, TypeError, ValueError) as error:
            raise InputError("is not as it was written; evaluate again") from error
        if len(rows) != count or not np.isfinite(list(errors.values())).all():
            raise InputError(f"does not hold the errors of the run's {count} pairs; evaluate again")
    return errors
