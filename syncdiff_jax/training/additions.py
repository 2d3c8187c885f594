"""What a result owes to anything but the paper's method.

The budget, samples, optimiser, augmentation of the inputs, and the sizes and weights of the paper's own
parts may differ from the paper's. Everything else is an addition, and is named in `metrics.json`.
"""

from collections.abc import Mapping
from typing import Any

from syncdiff_jax.encoder.weights import Weights

PSEUDO_LABEL_LOSSES = ("origin", "template", "overlap")
EXTENSION_LOSSES = (*PSEUDO_LABEL_LOSSES, "hybrid")
_GENERATED = ("data.parts", "data.variants", "data.builds")
_IN_TRAINING = {
    "data.seam_angle": "cut seams",
    **dict.fromkeys(_GENERATED, "augmented shapes"),
    "data.elastic": "the hybrid basis",
    "data.align": "aligned training shapes",
    "data.register": "pseudo-labels from registration",
    "data.teacher": "pseudo-labels from other weights",
    "train.orient": "orientation search",
    "loss.slack": "overlap",
}
_IN_EVALUATION = {
    "data.seam_angle": "cut seams",
    "eval.orient": "orientation search",
    "eval.hybrid_steps": "the hybrid basis",
    "loss.slack": "overlap",
}
_OWN = {
    "model": "own model",
    "pair_model": "own pair model",
    "soft_map": "own soft map",
    "solver": "own solver",
}
UNKNOWN = "weights of unknown training"
_POSITIONS = "xyz input"


def uses_extensions(config: Mapping[str, Any]) -> bool:
    """Whether any key asks for code in `extensions`."""
    weights = [config.get(f"loss.{name}") for name in EXTENSION_LOSSES]
    weights += [
        stage.get(name)
        for stage in config["train.stages"]
        if isinstance(stage, dict)
        for name in EXTENSION_LOSSES
    ]
    weights.append(config["data.train"] == "people")
    keys = (_IN_TRAINING | _IN_EVALUATION).keys() - {"data.seam_angle"}
    return any(
        [*weights, *map(config.get, keys), config["eval.headings"] > 1, config["eval.register"] != "none"]
    )


def training_additions(
    config: Mapping[str, Any], own: Mapping[str, Any], initial: Weights | None
) -> list[str]:
    """From a config by dotted key, a `Method.record`, and the weights that training started from."""
    found = [name for key, name in _IN_TRAINING.items() if config.get(key)] + _own_additions(own)
    found += ["supervision by generated people"] * (config.get("data.train") == "people")
    if (inputs := initial.architecture.inputs if initial else config.get("model.inputs", "wks")) != "wks":
        found.append(f"{inputs} input")
    if initial:
        found += weights_additions(initial)
    elif config.get("train.initial_weights"):
        found.append("initial weights of unknown training")
    # The paper reads positions on partial shapes, and in the pre-training for them.
    return [name for name in dict.fromkeys(found) if not (name == _POSITIONS and config.get("loss.partial"))]


def weights_additions(weights: Weights) -> list[str]:
    provenance = weights.provenance
    if "additions" in provenance:
        return list(provenance["additions"])
    if "config" in provenance:
        return training_additions(provenance["config"], provenance.get("method", {}), None)
    return ["weights trained by URSSM" if "converted_from" in provenance else UNKNOWN]


def evaluation_additions(config: Mapping[str, Any], own: Mapping[str, Any]) -> list[str]:
    found = [name for key, name in _IN_EVALUATION.items() if config.get(key)] + _own_additions(own)
    found += ["features averaged over rotations"] * (config.get("eval.headings", 1) > 1)
    found += ["registration"] * (config.get("eval.register", "none") != "none")
    if (refine := config.get("eval.refine", "none")) != "none":
        found.append(f"{refine} refinement")
    return found + ["own prediction"] * ("predict" in own)


def method_entry(additions: list[str]) -> str | list[str]:
    return list(dict.fromkeys(additions)) or "paper"


def method_text(entry: str | list[str]) -> str:
    return "the paper's" if entry == "paper" else f"extended by {', '.join(entry)}"


def _own_additions(own: Mapping[str, Any]) -> list[str]:
    found = [name for part, name in _OWN.items() if part in own]
    return (
        found
        + [f"loss {name}" for name in own.get("losses", ())]
        + [f"extra {name}" for name in own.get("extras", ())]
    )
