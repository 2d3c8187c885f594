"""Softmax point maps, and products with them in bounded memory."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from syncdiff_jax.core.linalg import exact_matmul, matmul, split_rows, unit_rows
from syncdiff_jax.core.shape import Shape

TEMPERATURE = 0.07
# Below this, exp(−2/τ) underflows in float32, and the maps would need a running maximum.
MIN_TEMPERATURE = 0.025
# Entries of the kernel (256 MB) up to which the backward pass reads it rather than computes it again.
KEEP_ENTRIES = 2**26
_BLOCK_ROWS = 512
# A few kept blocks let one's products overlap the elementwise passes of another, and the solve.
_KEPT_ROWS = 1280
# A device that can keep far more takes larger blocks: this many of them fill `keep_entries`.
_BLOCKS = 32
# XLA's CPU backend would fuse the backward products with their consumers, and then runs them slower.
_apart = lax.optimization_barrier


def cosine_logits(
    rows: Float[Array, "m d"], columns: Float[Array, "n d"], temperature: float
) -> Float[Array, "m n"]:
    return exact_matmul(unit_rows(rows), unit_rows(columns).T) / temperature


def soft_maps(
    x: Shape,
    y: Shape,
    features_x: Float[Array, "nx d"],
    features_y: Float[Array, "ny d"],
    temperature: float = TEMPERATURE,
) -> tuple[Float[Array, "nx ny"], Float[Array, "ny nx"]]:
    """Π_XY and Π_YX as dense matrices: row-softmaxes of the features' cosines over the temperature."""
    logits = _apart(cosine_logits(features_x, features_y, temperature))
    return _softmax(logits + jnp.log(y.weight)[None, :]), _softmax(logits.T + jnp.log(x.weight)[None, :])


def _softmax(logits: Float[Array, "m n"]) -> Float[Array, "m n"]:
    """Fused with the products around it, its gradient on a CPU takes minutes from about 4,000 rows on."""
    return _apart(jax.nn.softmax(_apart(logits), axis=1))


def soft_products(
    x: Shape,
    y: Shape,
    features_x: Float[Array, "nx d"],
    features_y: Float[Array, "ny d"],
    pull: Float[Array, "ny a"],
    push: Float[Array, "ny b"] | None = None,
    *,
    temperature: float = TEMPERATURE,
    mixed: bool = False,
    keep_entries: int = KEEP_ENTRIES,
) -> tuple[Float[Array, "nx a"], Float[Array, "nx b"]]:
    """Π_XY · pull and Π_YXᵀ · push, differentiable in the features and in both operands.

    Cosines are bounded, so the one kernel K = exp((cos − 1)/τ) serves both softmaxes. Past `keep_entries`
    it is made a block of Y's vertices at a time and not kept, so that memory is linear in the vertex count.
    """
    if temperature < MIN_TEMPERATURE:
        raise ValueError(f"the temperature must be at least {MIN_TEMPERATURE}, not {temperature}")
    push = pull[:, :0] if push is None else push
    options = _Options(temperature, mixed, keep=len(features_x) * len(features_y) <= keep_entries)
    # A last column of ones makes the same product give the row sums.
    weighted = y.weight[:, None] * jnp.concatenate([pull, jnp.ones((len(pull), 1), pull.dtype)], axis=1)
    rows = max(_KEPT_ROWS if options.keep else _BLOCK_ROWS, keep_entries // (_BLOCKS * len(features_x)))
    stacks = tuple(split_rows(array, rows) for array in (unit_rows(features_y), weighted, push))
    blocks = list(zip(*stacks, strict=True)) if options.keep else stacks
    sums = _kernel_sums(options, unit_rows(features_x), lax.stop_gradient(x.weight), blocks)
    width = pull.shape[1]
    return (sums[:width] / sums[width][None, :]).T, (sums[width + 1 :] * x.weight[None, :]).T


@dataclass(frozen=True)
class _Options:
    temperature: float
    mixed: bool
    keep: bool


# Some rows of Y's unit features, of the values to pull and of the values to push.
_Block = tuple[Array, Array, Array]
# A list of them if the kernel is kept, and otherwise one whose arrays are stacks.
_Blocks = list[_Block] | tuple[Array, ...]


def _over_blocks(
    add_block: Callable[..., tuple[Array, Any]], total: Array, *blocks: Any
) -> tuple[Array, Any]:
    """`lax.scan`, written out for lists: a loop would copy each kept block into a stack and out again."""
    if not isinstance(blocks[0], list):
        return lax.scan(lambda total, block: add_block(total, *block), total, blocks)
    results = []
    for block in zip(*blocks, strict=True):
        total, result = add_block(total, *block)
        results.append(result)
    return total, results


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _kernel_sums(
    options: _Options, unit_x: Float[Array, "nx d"], weight_x: Float[Array, " nx"], blocks: _Blocks
) -> Float[Array, "c nx"]:
    """[pull, push / (K weight_x)]ᵀ K, for K with a row for each vertex of Y.

    In this orientation a block holds whole rows, so one pass has their sums, and no product has a
    large transposed left operand, which is slow on a CPU.
    """
    return _sums_forward(options, unit_x, weight_x, blocks)[0]


def _kernel(options: _Options, unit_y: Float[Array, "m d"], unit_x: Float[Array, "nx d"]) -> Array:
    return jnp.exp((matmul(unit_y, unit_x.T, options.mixed) - 1) / options.temperature)


def _sums_forward(options: _Options, unit_x: Array, weight_x: Array, blocks: _Blocks) -> tuple[Array, tuple]:
    def add_block(sums: Array, block: _Block) -> tuple[Array, tuple]:
        unit_y, pull, push = block
        kernel = _kernel(options, unit_y, unit_x)
        totals = exact_matmul(kernel, weight_x)[:, None]
        values = jnp.concatenate([pull, push / totals], axis=1)
        return sums + matmul(values.T, kernel, options.mixed), (kernel if options.keep else None, totals)

    width = sum(values.shape[-1] for values in jax.tree.leaves(blocks)[1:3])
    sums, kept = _over_blocks(add_block, jnp.zeros((width, len(unit_x)), unit_x.dtype), blocks)
    return sums, (unit_x, weight_x, blocks, kept)


def _sums_backward(options: _Options, saved: tuple, cotangent: Array) -> tuple[Array, None, _Blocks]:
    unit_x, weight_x, blocks, all_kept = saved
    dot = partial(matmul, mixed=options.mixed)
    width = jax.tree.leaves(blocks)[1].shape[-1]
    d_pulled, d_pushed = cotangent[:width], cotangent[width:]

    def add_block(d_unit_x: Array, block: _Block, kept: tuple) -> tuple[Array, _Block]:
        (unit_y, pull, push), (kernel, totals) = block, kept
        kernel = _kernel(options, unit_y, unit_x) if kernel is None else kernel
        through_pull, through_push = _apart(dot(pull, d_pulled)), _apart(dot(push / totals, d_pushed))
        through_totals = jnp.einsum("mn,mn->m", kernel, through_push, precision="highest")[:, None] / totals
        d_logits = _apart(kernel * (through_pull + through_push - through_totals * weight_x[None, :]))
        d_unit_y = dot(d_logits, unit_x) / options.temperature
        # The last two are dead code, and compiled away, unless the operands need gradients.
        d_block = (d_unit_y, dot(kernel, d_pulled.T), dot(kernel, d_pushed.T) / totals)
        return d_unit_x + dot(unit_y.T, d_logits), d_block

    d_unit_x, d_blocks = _over_blocks(add_block, jnp.zeros_like(unit_x.T), blocks, all_kept)
    return d_unit_x.T / options.temperature, None, d_blocks


_kernel_sums.defvjp(_sums_forward, _sums_backward)
