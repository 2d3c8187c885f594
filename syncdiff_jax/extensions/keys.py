"""The config keys of our extensions, as arguments of training and evaluation."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np
from ml_collections import ConfigDict

from syncdiff_jax.core.pair import Term
from syncdiff_jax.data.preparing import preprocess
from syncdiff_jax.encoder.weights import Architecture, load_weights
from syncdiff_jax.errors import InputError
from syncdiff_jax.extensions import (
    augmented_shapes,
    elastic_basis,
    orientation,
    overlap,
    people,
    pseudo_labels,
    supervision,
)
from syncdiff_jax.extensions.hybrid import hybrid_loss, hybrid_map
from syncdiff_jax.extensions.registration import registered
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.training.additions import PSEUDO_LABEL_LOSSES
from syncdiff_jax.training.config.resolve import largest_weight
from syncdiff_jax.training.data_sets import Data
from syncdiff_jax.training.method import Method

_log = logging.getLogger(__name__)


def extended(config: ConfigDict, method: Method) -> Method:
    """The method with all that the config adds to it."""
    data, loss, options = config.data, config.loss, config.eval
    _check(config, method)
    functions = {"origin": supervision.origin, "template": supervision.template, "hybrid": hybrid_loss}
    functions |= overlap.masked_losses(loss.slack) if loss.slack else {}
    if data.train == "people":
        functions |= people.between_whole_shapes(loss.variant, loss.both_directions)
    used = {name for name in functions if loss[name] or largest_weight(config, name)} - dict(
        method.losses
    ).keys()
    terms = tuple((name, Term(loss[name], function)) for name, function in functions.items() if name in used)
    register = partial(registered, start=options.register, is_part=loss.partial)
    shared = partial(overlap.predicted_overlap, slack=loss.slack, temperature=loss.temperature)
    extras = {"elastic": partial(elastic_basis.on_file, data.elastic)} if data.elastic else {}
    predict = partial(hybrid_map, options.hybrid_steps) if options.hybrid_steps else None
    return replace(
        method,
        extras={**method.extras, **extras},
        predict=predict or method.predict,
        losses=(*terms, *method.losses),
        from_config=frozenset([*used, *extras, *["predict"] * bool(predict)]),
        training_only=frozenset(used.intersection(PSEUDO_LABEL_LOSSES)),
        keeps_sides=bool(data.register or data.parts or data.variants or data.train == "people"),
        augment=partial(_augmented, config),
        label=partial(_labelled, config),
        between_stages=orientation.reoriented if config.train.orient else None,
        pose=orientation.posed if options.orient else None,
        features=partial(orientation.averaged_features, options.headings) if options.headings > 1 else None,
        overlap=shared if loss.slack else None,
        refine=register if options.register != "none" else None,
    )


def _augmented(config: ConfigDict, data: Data) -> Data:
    _check_stages(config)
    options = config.data
    if options.mirror and (options.register or options.parts or options.variants):
        _log.warning("data.mirror has no effect with data.register, parts or variants")
    if options.train == "people":
        return people.labelled(data, config.model.features)
    if options.variants:
        data = augmented_shapes.with_variants(data, options.variants, across=options.register)
    if options.parts:
        data = augmented_shapes.with_parts(data, options.parts)
    if options.builds:
        data = augmented_shapes.with_builds(
            data, options.builds, cut=options.cut_builds, crop=options.crop_builds
        )
    return data


def _labelled(config: ConfigDict, data: Data, architecture: Architecture) -> tuple[Prepared, ...]:
    options = config.data
    shapes = tuple(replace(shape, shuns_shipped=not options.use_shipped) for shape in data.shapes)
    if options.align or options.register:
        preprocess(shapes)
    if options.align:
        shapes = pseudo_labels.aligned(shapes)
    if options.register and config.loss.partial:
        shapes = pseudo_labels.on_their_wholes(shapes, data.split.pairs)
    elif options.register:
        size = architecture.features if largest_weight(config, "template") else 0
        teacher = load_weights(options.teacher) if options.teacher else None
        shapes = pseudo_labels.on_one_template(shapes, size, teacher)
    if not (options.register or options.parts or options.variants):
        return shapes
    # The shapes of a batch need the same extras.
    return tuple(
        s
        if "origins" in s.extras
        else augmented_shapes.with_origins(s, np.full((s.size, 3), np.nan, np.float32))
        for s in shapes
    )


def _check(config: ConfigDict, method: Method) -> None:
    data, loss = config.data, config.loss
    if (largest_weight(config, "hybrid") or config.eval.hybrid_steps) and not data.elastic:
        raise InputError("config.loss.hybrid and eval.hybrid_steps need data.elastic, the size of that basis")
    if data.elastic and "elastic" in method.extras:
        raise InputError("extras['elastic'] is the name of this config's elastic basis; rename it")
    if config.eval.hybrid_steps and method.predict:
        raise InputError("config.eval.hybrid_steps must be 0 with a prediction of your own")
    if data.train == "people" and (
        data.register or data.parts or data.variants or loss.partial or loss.slack
    ):
        raise InputError(
            "config.data.train=people cannot go with data.register, parts, variants, loss.partial or slack"
        )
    if data.builds and not data.register:
        raise InputError("config.data.builds needs data.register, which places the builds on one template")
    if data.teacher and (loss.partial or not data.register):
        raise InputError("config.data.teacher needs data.register, and cannot go with loss.partial")
    if loss.slack and (loss.partial or loss.both_directions or loss.variant != "synchronous"):
        raise InputError("config.loss.slack cannot go with loss.partial, both_directions or another variant")
    if data.register or data.parts or data.variants or loss.slack:
        for key in method.extras.keys() & {"origins", "embedding"}:
            raise InputError(f"extras[{key!r}] is the name of this config's pseudo-labels; rename it")


def _check_stages(config: ConfigDict) -> None:
    """Only training minds them."""
    data, loss, model = config.data, config.loss, config.model
    for index, stage in enumerate(config.train.stages):
        origin, template, shared = (stage.get(name, loss[name]) for name in PSEUDO_LABEL_LOSSES)
        samples, has = stage.get("samples"), f"config.train.stages[{index}] has a loss"
        if data.train == "people" and samples:
            continue  # They have exact labels.
        if origin and not (samples and (data.parts or data.variants or data.register)):
            raise InputError(f"{has}.origin, which needs samples, and data.parts, variants or register")
        if template and not (samples and data.register):
            raise InputError(f"{has}.template, which needs samples and data.register")
        if template and loss.partial:
            raise InputError(f"{has}.template, but with loss.partial no one template serves")
        if template and model.features > model.width + 1:
            raise InputError(f"{has}.template, so model.features must not exceed model.width")
        if shared and not (template and loss.slack):
            raise InputError(f"{has}.overlap, which needs loss.template and loss.slack")
