"""From a config to the typed settings that the rest of the package takes, with every value checked."""

import math
from collections.abc import Collection, Mapping
from dataclasses import fields, replace
from itertools import accumulate
from typing import Any

from ml_collections import ConfigDict

from syncdiff_jax.choices import CONVERSIONS, REFINEMENTS
from syncdiff_jax.core.functional_maps import MASKS
from syncdiff_jax.core.losses import VARIANTS, WEIGHTS, Objective
from syncdiff_jax.core.soft_maps import MIN_TEMPERATURE
from syncdiff_jax.data.batches import fewest_samples
from syncdiff_jax.data.dataset import INDEX_BASES, TRUTHS
from syncdiff_jax.data.preparing import Preparation
from syncdiff_jax.encoder.parameters import GRADIENT_FORMS
from syncdiff_jax.encoder.weights import Architecture
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.descriptors import INPUT_CHANNELS
from syncdiff_jax.geometry.surface import MIN_VERTICES
from syncdiff_jax.training.adaptation import Adaptation
from syncdiff_jax.training.additions import EXTENSION_LOSSES
from syncdiff_jax.training.config.schema import ORIENTATIONS, flat_config
from syncdiff_jax.training.method import Method
from syncdiff_jax.training.optimisers import OPTIMISERS
from syncdiff_jax.training.plan import Plan, Stage

_CHOICES: dict[str, Collection[str]] = {
    "data.truth": TRUTHS,
    "data.index_base": INDEX_BASES,
    "eval.map_base": INDEX_BASES,
    "model.inputs": INPUT_CHANNELS,
    "model.gradient_form": GRADIENT_FORMS,
    "loss.variant": VARIANTS,
    "loss.mask": MASKS,
    "train.optimiser": OPTIMISERS,
    "train.batching": ("auto", "vmap", "scan"),
    "eval.backend": ("auto", "jax", "numpy"),
    "eval.split": ("test", "train"),
    "eval.conversion": CONVERSIONS,
    "eval.refine": REFINEMENTS,
    "eval.register": ("none", "fine", "coarse", "judged"),
}
# The least value of a number, by the last part of its key. Other numbers may be zero.
_LEAST = {
    "eigenpairs": 8,
    "k": 2,
    "max_vertices": MIN_VERTICES,
    "temperature": MIN_TEMPERATURE,
    **dict.fromkeys(("clip_norm", "pck_max"), 1e-9),
    **dict.fromkeys(("width", "blocks", "features", "functions", "batch_size", "headings"), 1),
    **dict.fromkeys(("checkpoint_every", "log_every", "max_skipped", "starts"), 1),
}
_BELOW = {"dropout": 1, "seam_angle": 180, "seed": 2**31, "ignored_energies": INPUT_CHANNELS["wks"]}
_TURNS = {"turn_x": 0.0, "turn_y": 90.0, "turn_z": 0.0}
_STAGE_LOSS = (*WEIGHTS, *EXTENSION_LOSSES, "max_time", "temperature")


def check_config(config: ConfigDict) -> None:
    """Raises InputError, naming the key, for a value that cannot be used."""
    for key, value in flat_config(config).items():
        if key in _CHOICES and value not in _CHOICES[key]:
            raise InputError(f"config.{key} must be one of {', '.join(_CHOICES[key])}, not {value!r}")
        if isinstance(value, int | float):
            _check_number(key, value)
    if 0 < (samples := config.eval.adapt_samples) < (fewest := fewest_samples(0, config.data.eigenpairs)):
        raise InputError(f"config.eval.adapt_samples must be 0, or at least {fewest} to fit the eigenbasis")
    if samples and config.loss.variant == "backward_euler":
        raise InputError("config.eval.adapt_samples must be 0 with loss.variant backward_euler")
    if config.data.orient != "none" and set(config.data.orient.split("+")) - ORIENTATIONS.keys():
        raise InputError(
            f"config.data.orient must be none, or some of {', '.join(ORIENTATIONS)} joined by +, "
            f"not {config.data.orient!r}"
        )


def stages_of(config: ConfigDict, own_losses: Collection[str] = ()) -> list[Stage]:
    """The stages, stretched or shrunk in proportion so that together they take `train.steps`."""
    declared = [_declared(config, index, item, own_losses) for index, item in enumerate(config.train.stages)]
    ends = list(accumulate(item.pop("steps") for item in declared))
    if not ends or not ends[-1]:
        raise InputError("config.train.stages must hold a stage with at least one step")
    stops = [round(end * config.train.steps / ends[-1]) for end in ends]
    return [
        Stage(start, stop, **item) for start, stop, item in zip([0, *stops], stops, declared, strict=False)
    ]


def plan_of(config: ConfigDict, method: Method = Method()) -> Plan:
    options = config.train
    shared = {field.name: options[field.name] for field in fields(Plan) if field.name in options}
    shared["stages"] = tuple(stages_of(config, dict(method.losses)))
    shared |= {"objective": objective_of(config, method), "method": method}
    return Plan(**shared, seed=config.seed, on_device=config.data.on_device)


def objective_of(config: ConfigDict, method: Method = Method()) -> Objective:
    own = Objective(losses=method.losses, soft_map=method.soft_map, solver=method.solver)
    shared = {field.name: config.loss[field.name] for field in fields(Objective) if field.name in config.loss}
    return replace(own, **shared, mixed_precision=config.train.mixed_precision)


def adaptation_of(config: ConfigDict, method: Method = Method()) -> Adaptation | None:
    options = config.eval
    if not options.adapt_steps:
        return None
    changes = {"dirichlet": options.adapt_dirichlet, **dict.fromkeys(method.training_only, 0.0)}
    objective, rate = objective_of(config, method).changed(changes), options.adapt_learning_rate
    return Adaptation(
        options.adapt_steps, objective, rate, config.train.clip_norm, config.seed, options.adapt_samples
    )


def preparation_of(config: ConfigDict) -> Preparation:
    return Preparation(config.data.eigenpairs, config.data.max_vertices, config.data.seam_angle)


def architecture_of(config: ConfigDict) -> Architecture:
    return Architecture(**{name: config.model[name] for name in Architecture().stored()})


def largest_weight(config: ConfigDict, name: str) -> float:
    """That of a loss of the config, over the stages."""
    stages = [stage for stage in config.train.stages if isinstance(stage, Mapping | ConfigDict)]
    weights = [stage.get(name, config.loss[name]) for stage in stages]
    return max((weight for weight in weights if isinstance(weight, int | float)), default=config.loss[name])


def _declared(config: ConfigDict, index: int, item: Any, own_losses: Collection[str]) -> dict[str, Any]:
    where = f"train.stages[{index}]"
    values = {
        "steps": None,
        "samples": 0,
        "k": config.data.eigenpairs,
        "learning_rate": 1e-3,
        "final_learning_rate": None,
        "dropout": config.model.dropout,
        "jitter": config.train.jitter,
        "ignored_energies": config.train.ignored_energies,
        **_TURNS,
    }
    changeable = dict.fromkeys(key for key in (*_STAGE_LOSS, *own_losses) if key not in values)
    values |= changeable
    if not isinstance(item, Mapping | ConfigDict) or "steps" not in item or set(item) - values.keys():
        raise InputError(
            f"config.{where} must be a dictionary with steps, and keys among {', '.join(values)}"
        )
    for key, value in item.items():
        whole = key in ("steps", "samples", "k", "ignored_energies")
        if not isinstance(value, int if whole else int | float):
            raise InputError(f"config.{where}.{key} must be a {'whole ' * whole}number, not {value!r}")
        _check_number(f"{where}.{key}", value)
        values[key] = value
    if values["final_learning_rate"] is None:
        values["final_learning_rate"] = values["learning_rate"] / 10
    if values["k"] > config.data.eigenpairs:
        raise InputError(
            f"config.{where}.k is {values['k']}, but data.eigenpairs is {config.data.eigenpairs}"
        )
    if 0 < values["samples"] < (fewest := fewest_samples(values["k"], config.data.eigenpairs)):
        raise InputError(f"config.{where}.samples must be 0, or at least {fewest} to fit the eigenbasis")
    if values["samples"] and config.loss.variant == "backward_euler":
        raise InputError(f"config.{where}.samples must be 0 with loss.variant backward_euler")
    turns, loss = tuple(map(values.pop, _TURNS)), {key: values.pop(key) for key in changeable}
    return values | {"turns": turns, "loss": {key: value for key, value in loss.items() if key in item}}


def _check_number(key: str, value: float) -> None:
    name = key.rpartition(".")[2]
    least, below = _LEAST.get(name, 0), _BELOW.get(name, math.inf)
    if not least <= value < below:
        limit = f" and below {below}" if name in _BELOW else ""
        raise InputError(f"config.{key} must be at least {least}{limit}, not {value}")
