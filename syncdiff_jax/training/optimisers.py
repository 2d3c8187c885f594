"""The optimisers that a config can name, and any optimiser in a form that a checkpoint can hold."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax

from syncdiff_jax.encoder.parameters import Params, diffusion_times, flatten, unflatten

Optimiser: TypeAlias = optax.GradientTransformationExtraArgs

# At a learning rate of 0.002, a diffusion time changes by up to a tenth of itself in a step.
_TIME_RATE = 50


def storable(optimiser: optax.GradientTransformation) -> Optimiser:
    """The same optimiser, with a state of plain arrays by name, whatever types its own is made of."""
    inner = optax.with_extra_args_support(optimiser)

    def plain(state: optax.OptState) -> dict[str, Any]:
        leaves = {_name(path): jnp.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(state)}
        return {name: jax.random.key_data(a) if _is_key(a) else a for name, a in leaves.items() if a.size}

    def update(gradient: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        def restored(path: tuple, first: Any) -> Any:
            leaf = state.get(_name(path), first)
            return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(first)) if _is_key(first) else leaf

        before = jax.tree.map_with_path(restored, inner.init(params))
        updates, after = inner.update(gradient, before, params, **extra)
        return updates, {name: leaf.astype(state[name].dtype) for name, leaf in plain(after).items()}

    return Optimiser(lambda params: plain(inner.init(params)), update)


def _name(path: tuple) -> str:
    return "state/" + jax.tree_util.keystr(path, simple=True, separator="/").replace(".", "/")


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _muon(**options: Any) -> optax.GradientTransformation:
    """Muon for the matrices, and Adam for the rest."""

    def axes(matrices: Params) -> Any:
        return jax.tree.map(lambda _: optax.contrib.MuonDimensionNumbers(), matrices)

    # To a root mean square of about Adam's, so that one learning rate suits both.
    rescale = optax.stateless_with_tree_map(lambda step, _: 0.4 * max(step.shape) ** 0.5 * step)
    muon = optax.contrib.scale_by_muon(beta=0.9, weight_dimension_numbers=axes, **options)
    return optax.partition(
        {"matrices": optax.chain(muon, rescale), "others": optax.scale_by_adam()},
        lambda params: jax.tree.map(lambda leaf: "matrices" if leaf.ndim == 2 else "others", params),
    )


@optax.stateless
def _relative_times(updates: Any, params: Any) -> Params:
    """The times span orders of magnitude, so one absolute step is too long for some and short for others."""
    steps, values = flatten(updates), flatten(params)
    return unflatten(
        steps | {name: _TIME_RATE * values[name] * steps[name] for name in diffusion_times(values)}
    )


# Five rounds are two fifths of a small step. After this preconditioning, three do as well.
_QUICK_MUON = [_muon(ns_steps=3, preconditioning="aol"), _relative_times]
# Muon's steps do not shrink with the gradient, so in a long run the matrices keep growing.
_DECAY = optax.add_decayed_weights(0.1, lambda params: jax.tree.map(lambda leaf: leaf.ndim == 2, params))

# At a learning rate of one. The step multiplies by its stage's.
OPTIMISERS = {
    name: storable(optax.chain(*parts, optax.scale(-1)))
    for name, parts in {
        "adam": [optax.scale_by_adam()],
        "muon": [_muon()],
        "quick_muon": _QUICK_MUON,
        "decayed_muon": [*_QUICK_MUON, _DECAY],
    }.items()
}
