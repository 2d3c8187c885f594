"""From a config to the typed settings that the rest of the package takes, with every value checked."""

import math
from collections.abc import Collection, Mapping
from itertools import accumulate
from typing import Any

import jax
from ml_collections import ConfigDict

from syncdiff_jax.choices import CONVERSIONS, REFINEMENTS
from syncdiff_jax.core.conversion import Conversion
from syncdiff_jax.core.functional_maps import MASKS
from syncdiff_jax.core.losses import VARIANTS, WEIGHTS, Objective
from syncdiff_jax.core.soft_maps import MIN_TEMPERATURE
from syncdiff_jax.data.preparing import Preparation
from syncdiff_jax.encoder.own_model import OwnModel
from syncdiff_jax.encoder.parameters import GRADIENT_FORMS
from syncdiff_jax.encoder.weights import Architecture
from syncdiff_jax.errors import InputError
from syncdiff_jax.evaluation.prediction import Inference
from syncdiff_jax.geometry.descriptors import INPUT_CHANNELS
from syncdiff_jax.geometry.operators import ENCODER_EIGENPAIRS
from syncdiff_jax.geometry.surface import MIN_VERTICES
from syncdiff_jax.training.adaptation import Adaptation
from syncdiff_jax.training.config.schema import ORIENTATIONS, flat_config
from syncdiff_jax.training.method import Method, own_method
from syncdiff_jax.training.optimisers import OPTIMISERS
from syncdiff_jax.training.plan import Plan, Stage, Upkeep

_CHOICES: dict[str, Collection[str]] = {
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
    **dict.fromkeys(("checkpoint_every", "log_every", "max_skipped"), 1),
}
_BELOW = {"dropout": 1, "seam_angle": 180, "seed": 2**31}
_TURNS = {"turn_x": 0.0, "turn_y": 90.0, "turn_z": 0.0}
_STAGE_LOSS = (*WEIGHTS, "max_time", "temperature")


def check_config(config: ConfigDict) -> None:
    """Raises InputError, naming the key, for a value that cannot be used."""
    for key, value in flat_config(config).items():
        if key in _CHOICES and value not in _CHOICES[key]:
            raise InputError(f"config.{key} must be one of {', '.join(_CHOICES[key])}, not {value!r}")
        if isinstance(value, int | float):
            _check_number(key, value)
    if config.data.builds and not config.data.register:
        raise InputError("config.data.builds needs data.register, which places the builds on one template")
    loss = config.loss
    if config.data.teacher and (loss.partial or not config.data.register):
        raise InputError("config.data.teacher needs data.register, and cannot go with loss.partial")
    if config.eval.headings > 1 and (config.eval.backend == "jax" or config.eval.adapt_steps):
        raise InputError("config.eval.headings must be 1 with eval.backend=jax or eval.adapt_steps")
    if loss.slack and (loss.partial or loss.both_directions or loss.variant != "synchronous"):
        raise InputError("config.loss.slack cannot go with loss.partial, both_directions or another variant")
    if config.data.orient != "none" and set(config.data.orient.split("+")) - ORIENTATIONS.keys():
        raise InputError(
            f"config.data.orient must be none, or some of {', '.join(ORIENTATIONS)} joined by +, "
            f"not {config.data.orient!r}"
        )


def stages_of(config: ConfigDict) -> list[Stage]:
    """The stages, stretched or shrunk in proportion so that together they take `train.steps`."""
    declared = [_declared(config, index, item) for index, item in enumerate(config.train.stages)]
    ends = list(accumulate(item.pop("steps") for item in declared))
    if not ends or not ends[-1]:
        raise InputError("config.train.stages must hold a stage with at least one step")
    stops = [round(end * config.train.steps / ends[-1]) for end in ends]
    return [
        Stage(start, stop, **item) for start, stop, item in zip([0, *stops], stops, declared, strict=False)
    ]


def plan_of(config: ConfigDict, method: Method = Method()) -> Plan:
    options = config.train
    return Plan(
        tuple(stages_of(config)),
        _objective(config),
        config.seed,
        options.batch_size,
        options.optimiser,
        options.clip_norm,
        options.jitter,
        method,
        options.tf32,
        options.batching,
        config.data.on_device,
    )


def upkeep_of(config: ConfigDict) -> Upkeep:
    options = config.train
    return Upkeep(options.checkpoint_every, options.log_every, options.max_skipped, options.eval_every)


def preparation_of(config: ConfigDict) -> Preparation:
    return Preparation(config.data.eigenpairs, config.data.max_vertices, config.data.seam_angle)


def inference_of(config: ConfigDict, method: Method = Method()) -> Inference:
    options, adaptation = config.eval, None
    if options.adapt_steps:
        objective = _objective(
            config, dirichlet=options.adapt_dirichlet, origin=0.0, template=0.0, overlap=0.0
        )
        adaptation = Adaptation(
            options.adapt_steps,
            objective,
            options.adapt_learning_rate,
            config.train.clip_norm,
            config.seed,
            method.losses,
        )
    conversion = Conversion(options.conversion, options.refine, options.refine_steps)
    prefers_jax = options.backend == "auto" and jax.default_backend() != "cpu" and options.headings == 1
    compiled = options.backend == "jax" or prefers_jax or adaptation is not None
    return Inference(
        conversion,
        options.orient,
        adaptation,
        options.batch_size,
        compiled,
        config.loss.slack,
        config.loss.temperature,
        options.headings,
    )


def architecture_of(config: ConfigDict, method: Method = Method()) -> Architecture:
    settings = {name: config.model[name] for name in Architecture().stored()}
    return Architecture(**settings, model=method.model.name if method.model else "", module=method.model)


def method_of(config: ConfigDict, model: Any, losses: Mapping[str, Any] | None, optimiser: Any) -> Method:
    """The arguments of `train` and `evaluate`, checked."""
    # Evaluation alone must not mind stages that it could not run.
    weighted = {
        name for stage in (stages_of(config) if losses else ()) for name in WEIGHTS if stage.loss[name]
    }
    for name in weighted & set(losses or ()):
        raise InputError(f"losses[{name!r}] is also a term of the config; rename it, or set loss.{name} to 0")
    channels, k = INPUT_CHANNELS[config.model.inputs], config.data.eigenpairs
    return own_method(None if model is None else OwnModel(model, channels, k), losses or {}, optimiser)


def _objective(config: ConfigDict, **changes: Any) -> Objective:
    return Objective(**{**config.loss.to_dict(), "mixed_precision": config.train.mixed_precision, **changes})


def _declared(config: ConfigDict, index: int, item: Any) -> dict[str, Any]:
    where = f"train.stages[{index}]"
    values = {
        "steps": None,
        "samples": 0,
        "k": config.data.eigenpairs,
        "learning_rate": 1e-3,
        "final_learning_rate": None,
        "dropout": config.model.dropout,
        **_TURNS,
        **{key: config.loss[key] for key in _STAGE_LOSS},
    }
    if not isinstance(item, Mapping | ConfigDict) or "steps" not in item or set(item) - values.keys():
        raise InputError(
            f"config.{where} must be a dictionary with steps, and keys among {', '.join(values)}"
        )
    for key, value in item.items():
        whole = key in ("steps", "samples", "k")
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
    fitted = min(max(values["k"], ENCODER_EIGENPAIRS), config.data.eigenpairs)
    if 0 < values["samples"] < 2 * fitted:
        raise InputError(f"config.{where}.samples must be 0, or at least {2 * fitted} to fit the eigenbasis")
    if values["samples"] and config.loss.variant == "backward_euler":
        raise InputError(f"config.{where}.samples must be 0 with loss.variant backward_euler")
    if values["origin"] and not (
        values["samples"] and (config.data.parts or config.data.variants or config.data.register)
    ):
        raise InputError(
            f"config.{where} has a loss.origin, which needs samples, and data.parts, variants or register"
        )
    if values["template"] and not (values["samples"] and config.data.register):
        raise InputError(f"config.{where} has a loss.template, which needs samples and data.register")
    if values["template"] and config.loss.partial:
        raise InputError(f"config.{where} has a loss.template, but with loss.partial no one template serves")
    if values["template"] and config.model.features > config.model.width + 1:
        raise InputError(f"config.{where} has a loss.template, so model.features must not exceed model.width")
    if values["overlap"] and not (values["template"] and config.loss.slack):
        raise InputError(f"config.{where} has a loss.overlap, which needs loss.template and loss.slack")
    turns, loss = tuple(map(values.pop, _TURNS)), {key: values.pop(key) for key in _STAGE_LOSS}
    return values | {"turns": turns, "loss": loss}


def _check_number(key: str, value: float) -> None:
    name = key.rpartition(".")[2]
    least, below = _LEAST.get(name, 0), _BELOW.get(name, math.inf)
    if not least <= value < below:
        limit = f" and below {below}" if name in _BELOW else ""
        raise InputError(f"config.{key} must be at least {least}{limit}, not {value}")
