"""What a run does beyond its config, and how a resumed run knows that again."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from syncdiff_jax.core.losses import Scalar
from syncdiff_jax.core.pair import BothWays, Pair, Term
from syncdiff_jax.data.extras import Extras, check_functions, first_rows
from syncdiff_jax.encoder.own_model import OwnModel, PairModel, is_module, probe_shape
from syncdiff_jax.encoder.parameters import PAIR_MODEL, Params
from syncdiff_jax.encoder.weights import Architecture, Weights
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.descriptors import INPUT_CHANNELS
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.training.optimisers import Optimiser, storable

# A run logs these beside the terms.
_TAKEN = ("loss", "gradient_norm", "learning_rate")
# Probes agree to this on any device.
_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Method:
    """The arguments of `train` and `evaluate`, which explain them. Our extensions enter here too.

    Attributes:
        augment: `(data) -> data` adds generated shapes and pairs to the training set.
        label: `(data, architecture) -> shapes` turns or labels them. It runs only if there are steps to take.
        between_stages: `(weights, shapes, pairs) -> shapes`.
        pose: `(weights, x, y) -> (x, y)` turns a test pair before it is encoded.
        features: `(weights, shape) -> unit features`, in place of one pass of the encoder.
        overlap: `(unit_y, unit_x, mass_x) -> overlap of Y`.
        refine: `(x, y, prediction) -> prediction`, on the host and with both meshes at hand.
        keeps_sides: no training shape may be mirrored, since its labels would then be the other side's.
        from_config: the losses, extras and `predict` that the config brings, and so identifies.
        training_only: the losses that read labels, which no test pair has.
    """

    model: Any = None
    pair_model: Any = None
    losses: tuple[tuple[str, Term], ...] = ()
    optimiser: Optimiser | None = None
    extras: Extras = field(default_factory=dict)
    soft_map: BothWays | None = None
    solver: BothWays | None = None
    predict: Callable[[Pair], Any] | None = None
    augment: Callable[..., Any] | None = None
    label: Callable[..., Any] | None = None
    between_stages: Callable[..., Any] | None = None
    pose: Callable[..., Any] | None = None
    features: Callable[..., Any] | None = None
    overlap: Callable[..., Any] | None = None
    refine: Callable[..., Any] | None = None
    keeps_sides: bool = False
    from_config: frozenset[str] = frozenset()
    training_only: frozenset[str] = frozenset()

    @property
    def has_models(self) -> bool:
        return self.model is not None or self.pair_model is not None

    def modules(self, encoder: Architecture, shape: Prepared) -> tuple[OwnModel | None, PairModel | None]:
        """The two models, for shapes like this one."""
        probe = probe_shape(INPUT_CHANNELS[encoder.inputs], shape.eigenpairs, first_rows(shape))
        model = None if self.model is None else OwnModel(self.model, (probe,))
        if model and self.pair_model is None and not model.parameter_shapes():
            raise InputError(f"{model.name} has no parameters to train")
        if self.pair_model is None:
            return model, None
        width = encoder.features
        if model:
            params = jax.eval_shape(model.initial_params, jax.random.key(0), model.example)
            width = jax.eval_shape(model.apply, {"params": params}, probe).shape[1]
        features = np.random.default_rng(0).normal(size=(2, len(probe.weight), width)).astype(np.float32)
        return model, PairModel(self.pair_model, (probe, probe, *features))

    def names(self) -> dict[str, Any]:
        """The functions of one's own that change what is learned, as far as names can tell."""
        names = {
            "losses": {name: term.weight for name, term in self.losses if name not in self.from_config},
            "extras": sorted(self.extras.keys() - self.from_config),
            **{
                part: getattr(self, part) and function_name(getattr(self, part))
                for part in ("soft_map", "solver")
            },
        }
        return {part: value for part, value in names.items() if value}

    def record(self, weights: Weights) -> dict[str, Any]:
        """Code cannot be stored, so models and optimisers are known by what they do to fixed inputs."""
        record, architecture, params = self.names(), weights.architecture, weights.params
        with jax.default_matmul_precision("highest"):
            for part, module in (("model", architecture.module), ("pair_model", architecture.pair_module)):
                if module:
                    own = _noise(params if part == "model" else params.get(PAIR_MODEL, {}), 0, 0.1)
                    found = jax.tree.leaves(jax.jit(module.call)(own, module.example))
                    record |= {part: module.name, f"{part}_probe": _summary(np.concatenate(found, axis=None))}
            if self.optimiser:
                record["optimiser_probe"] = _probe_optimiser(self.optimiser, params)
        return record


def own_method(losses: Any = None, optimiser: Any = None, extras: Any = None, **others: Any) -> Method:
    """From the keyword arguments of `train` or `evaluate`, checked."""
    losses, extras = {} if losses is None else losses, {} if extras is None else extras
    for name, value in others.items():
        if value is not None and name.endswith("model") and not is_module(value):
            raise InputError(f"{name} must be an instance of a Flax module, not {value!r}")
        if value is not None and not name.endswith("model") and not callable(value):
            raise InputError(f"{name} must be a function of a pair, not {value!r}")
    if optimiser is not None and not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        raise InputError(f"optimiser must be one of Optax, such as optax.adamw(1e-3), not {optimiser!r}")
    if not isinstance(losses, Mapping):
        raise InputError(f"losses must be a dictionary of the form {{name: (weight, loss)}}, not {losses!r}")
    check_functions(extras)
    terms = tuple((name, _term(name, given)) for name, given in losses.items())
    return Method(
        losses=terms, optimiser=None if optimiser is None else storable(optimiser), extras=extras, **others
    )


def function_name(function: Any) -> str:
    function = getattr(function, "func", function)
    return getattr(function, "__name__", type(function).__name__)


def differences(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """Between two of `Method.record`, in words."""

    def agree(name: str) -> bool:
        first, second = (np.array(record.get(name, []), float) for record in (before, now))
        return first.shape == second.shape and np.allclose(first, second, _TOLERANCE, 0, equal_nan=True)

    found = []
    for part in ("model", "pair_model", "soft_map", "solver"):
        was, name = (record.get(part, "the config's") for record in (before, now))
        if was != name:
            found.append(f"the {part} was {was} and is now {name}")
        elif not agree(f"{part}_probe"):
            found.append(f"the {part} {name} now computes other features")
    if not found and not agree("optimiser_probe"):  # Its probe depends on the models' parameters.
        found.append("the optimiser, or one of its settings, is another")
    for part in ("losses", "extras"):
        if before.get(part) != now.get(part):
            found.append(
                f"the added {part} were {before.get(part, 'none')} and are now {now.get(part, 'none')}"
            )
    return found


def _term(name: str, given: Any) -> Term:
    if not isinstance(name, str) or name in _TAKEN:
        raise InputError(f"losses[{name!r}]: a term's name must be text, and none of {', '.join(_TAKEN)}")
    weight, loss = given if isinstance(given, tuple | list) and len(given) == 2 else (None, None)
    if not (isinstance(weight, Real) and math.isfinite(weight) and callable(loss)):
        raise InputError(f"losses[{name!r}] must be (weight, loss): a finite number and a function of a pair")
    return Term(float(weight), _giving_one_number(name, loss))


def _giving_one_number(name: str, loss: Callable[[Pair], Any]) -> Callable[[Pair], Scalar]:
    def checked(pair: Pair) -> Scalar:
        value = loss(pair)
        if not isinstance(value, jax.Array | Real) or jnp.ndim(value):  # type: ignore[arg-type]
            found = f"an array of shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
            raise InputError(f"losses[{name!r}] must give one number for a pair, and gave {found}")
        return jnp.asarray(value, jnp.float32)

    return checked


def _probe_optimiser(optimiser: Optimiser, params: Params) -> list[float]:
    # Large parameters show a weight decay, and gradients of several sizes show the momenta.
    params, scales = _noise(params, 100, 10), jnp.array([1, 0.01, -0.1, 10])

    def step(state: Any, scale: Any, gradient: Params, params: Params) -> tuple[Any, Any]:
        updates, state = optimiser.update(optax.tree.scale(scale, gradient), state, params, value=scale)
        return state, jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(updates)])

    @jax.jit
    def run(gradient: Params, params: Params) -> Any:
        return lax.scan(
            lambda state, scale: step(state, scale, gradient, params), optimiser.init(params), scales
        )

    state, updates = run(_noise(params, 1, 1), params)
    return [len(state), *(value for update in np.asarray(updates) for value in _summary(update))]


def _noise(like: Params, mean: float, spread: float) -> Params:
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda leaf: rng.normal(mean, spread, leaf.shape).astype(leaf.dtype), like)


def _summary(values: Any) -> list[float]:
    """Sums of like signs, which rounding hardly moves."""
    values = np.nan_to_num(np.asarray(values, np.float64), posinf=0, neginf=0)
    return [float(np.abs(values).mean()), float(np.sqrt(np.mean(values**2)))]
