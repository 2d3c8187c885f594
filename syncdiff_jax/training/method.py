"""A researcher's own model, losses and optimiser, and how a resumed run knows them again."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from syncdiff_jax.core.losses import Scalar
from syncdiff_jax.core.pair import Pair, Term
from syncdiff_jax.encoder.own_model import OwnModel
from syncdiff_jax.encoder.parameters import Params
from syncdiff_jax.errors import InputError
from syncdiff_jax.training.optimisers import Optimiser, storable

# A run logs these beside the terms.
_TAKEN = ("loss", "gradient_norm", "learning_rate")
# Probes agree to this on any device.
_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Method:
    """What is the user's own. The config gives the rest."""

    model: OwnModel | None = None
    losses: tuple[tuple[str, Term], ...] = ()
    optimiser: Optimiser | None = None

    def record(self, params: Params) -> dict[str, Any]:
        """Code cannot be stored, so the model and the optimiser are known by what they do to fixed inputs."""
        record: dict[str, Any] = {}
        with jax.default_matmul_precision("highest"):
            if self.model:
                features = jax.jit(self.model.apply)({"params": _noise(params, 0, 0.1)}, self.model.probe())
                record |= {"model": self.model.name, "model_probe": _summary(features)}
            if self.optimiser:
                record["optimiser_probe"] = _probe_optimiser(self.optimiser, params)
        if self.losses:
            record["losses"] = {name: term.weight for name, term in self.losses}
        return record


def own_method(model: OwnModel | None, losses: Mapping[str, Any], optimiser: Any) -> Method:
    if optimiser is not None and not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        raise InputError(f"optimiser must be one of Optax, such as optax.adamw(1e-3), not {optimiser!r}")
    if not isinstance(losses, Mapping):
        raise InputError(f"losses must be a dictionary of the form {{name: (weight, loss)}}, not {losses!r}")
    terms = tuple((name, _term(name, given)) for name, given in losses.items())
    return Method(model, terms, None if optimiser is None else storable(optimiser))


def differences(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """Between two of `Method.record`, in words."""

    def agree(name: str) -> bool:
        first, second = (np.array(record.get(name, []), float) for record in (before, now))
        return first.shape == second.shape and np.allclose(first, second, _TOLERANCE, 0, equal_nan=True)

    found = []
    models = [record.get("model", "the config's") for record in (before, now)]
    if models[0] != models[1]:
        found.append(f"the model was {models[0]} and is now {models[1]}")
    elif not agree("model_probe"):
        found.append(f"the model {models[0]} now computes other features")
    elif not agree("optimiser_probe"):  # Its probe depends on the model's parameters.
        found.append("the optimiser, or one of its settings, is another")
    if before.get("losses") != now.get("losses"):
        found.append(
            f"the added losses were {before.get('losses', 'none')} and are now {now.get('losses', 'none')}"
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
