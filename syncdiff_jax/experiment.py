"""`train` and `evaluate`: from a config to a folder with weights, metrics and pictures."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from syncdiff_jax.choices import shipped_weights
from syncdiff_jax.core.losses import WEIGHTS
from syncdiff_jax.core.pair import BothWays, Pair
from syncdiff_jax.data.extras import Extras
from syncdiff_jax.encoder.weights import WEIGHTS_FILE, Weights, load_weights, weights_path, with_modules
from syncdiff_jax.errors import InputError
from syncdiff_jax.evaluation.evaluator import (
    Metrics,
    inference_of,
    measure,
    score_maps,
    score_weights,
    shared_name,
)
from syncdiff_jax.evaluation.map_files import map_paths
from syncdiff_jax.evaluation.score_files import check_outputs
from syncdiff_jax.training.additions import EXTENSION_LOSSES, uses_extensions
from syncdiff_jax.training.config.loading import plain_config
from syncdiff_jax.training.config.resolve import check_config, largest_weight
from syncdiff_jax.training.config.schema import expanded
from syncdiff_jax.training.data_sets import scored_data, training_data
from syncdiff_jax.training.method import Method, own_method
from syncdiff_jax.training.trainer import suggest_cpu_recipe, trained_weights
from syncdiff_jax.training.workdir import run_folder, running_in

Losses = Mapping[str, tuple[float, Callable[[Pair], Any]]]


def train(
    config: ConfigDict,
    workdir: str | Path,
    *,
    model: Any = None,
    pair_model: Any = None,
    losses: Losses | None = None,
    optimiser: Any = None,
    extras: Extras | None = None,
    soft_map: BothWays | None = None,
    solver: BothWays | None = None,
    predict: Callable[[Pair], Any] | None = None,
) -> Metrics:
    """Trains, or resumes what `workdir` holds, and evaluates if there is ground truth. Returns the metrics.

    Args:
        model: a Flax module in place of DiffusionNet. `model(shape, key=None)` gives a row of features for
            each row of the `Shape`, and gets a key only in training.
        pair_model: a Flax module after the encoder. `pair_model(x, y, features_x, features_y, key=None)`
            gives new features for both shapes.
        losses: `{name: (weight, loss)}`, added to the config's terms. `loss(pair)` gives one number.
        optimiser: an Optax optimiser, in place of `train.optimiser` and the stages' learning rates.
        extras: `{key: function}`. `function(name, mesh)` gives a row for each vertex of a mesh's file,
            which models and losses then read as `shape.extras[key]`.
        soft_map: `soft_map(pair)` gives the dense matrices (Π_XY, Π_YX), in place of the softmax.
        solver: `solver(pair)` gives (C_XY, C_YX), in place of the regularised functional maps.
        predict: `predict(pair)` gives a row of X for each row of Y, in place of `eval.conversion`.
    """
    models, maps = {"model": model, "pair_model": pair_model}, {"soft_map": soft_map, "solver": solver}
    config, method = resolved(
        config, losses=losses, optimiser=optimiser, extras=extras, predict=predict, **models, **maps
    )
    suggest_cpu_recipe(config, method)
    folder = run_folder(Path(workdir).expanduser())
    # The test data is read first, so that a fault in it does not wait for the end of training.
    test = scored_data(config, method)
    data = training_data(config, method, test)
    config.train.steps = config.train.steps or -(
        -config.train.epochs * len(data.split.pairs) // config.train.batch_size
    )
    with running_in(folder.path):
        check_outputs(folder)
        curve = partial(measure, config, method, test) if test.split.truth else None
        weights = trained_weights(config, method, data, folder, curve, test.shapes if curve else ())
        return score_weights(config, method, weights, WEIGHTS_FILE, test, folder)


def evaluate(
    config: ConfigDict,
    weights: str | Path | Weights | None,
    workdir: str | Path,
    *,
    model: Any = None,
    pair_model: Any = None,
    losses: Losses | None = None,
    extras: Extras | None = None,
    soft_map: BothWays | None = None,
    solver: BothWays | None = None,
    predict: Callable[[Pair], Any] | None = None,
    maps: str | Path | None = None,
    save_maps: bool = False,
) -> Metrics:
    """Scores `weights` on the config's test pairs, writes the results to `workdir`, and returns the metrics.

    The arguments from `model` to `predict` are those of `train`. The losses act only in test-time adaptation.

    Args:
        maps: in place of weights, any method's maps, such as `maps/{y}-{x}.txt`. Each has a line for each
            vertex of Y's file, with a vertex of X's file. They count from 0, or as `eval.map_base` says.
        save_maps: also write what was scored, to `workdir/maps/{y}_{x}.txt`.
    """
    if (weights is None) == (maps is None):
        raise InputError("evaluate takes either weights, or None and maps=PATTERN")
    models, own = {"model": model, "pair_model": pair_model}, {"soft_map": soft_map, "solver": solver}
    config, method = resolved(config, losses=losses, extras=extras, predict=predict, **models, **own)
    workdir, name, inputs = Path(workdir).expanduser(), "in memory", []
    if isinstance(weights, str | Path):
        inputs = [weights_path(weights)]
        name = str(weights) if weights in shipped_weights() else shared_name(inputs[0], workdir)
        weights = load_weights(weights)
    config.data.seam_angle = (weights and weights.seam_angle) or config.data.seam_angle
    test = scored_data(config, method)
    if test.split.truth is None:
        raise InputError(
            f"{config.data.root}: has no ground truth to evaluate against; `match` needs none. "
            "If the meshes share one vertex numbering, set --config.data.truth=identity"
        )
    pattern = Path(maps or "").expanduser()
    folder = run_folder(workdir, inputs if weights else map_paths(str(pattern), test.split))
    check_outputs(folder, test.split if save_maps else None)
    if not weights:
        return score_maps(config, pattern, test, folder, save_maps)
    weights = with_modules(weights, *method.modules(weights.architecture, test.shapes[0]))
    with running_in(folder.path):
        return score_weights(config, method, weights, name, test, folder, save_maps)


def resolved(config: ConfigDict, **arguments: Any) -> tuple[ConfigDict, Method]:
    """A checked copy of the config, and the method. Here our extensions' keys become arguments."""
    check_config(config)
    config, method = expanded(config), own_method(**arguments)
    for name, _ in method.losses:
        if name in (*WEIGHTS, *EXTENSION_LOSSES) and largest_weight(config, name):
            raise InputError(
                f"losses[{name!r}] is also a term of the config; rename it, or set loss.{name} to 0"
            )
    if uses_extensions(plain_config(config)):
        from syncdiff_jax.extensions.keys import extended

        method = extended(config, method)
    inference_of(config, method)
    return config, method
