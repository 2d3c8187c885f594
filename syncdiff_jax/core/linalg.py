"""Small numerical helpers that the rest of the core shares."""

from contextlib import AbstractContextManager
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

# Every product of the core goes through this. GPUs and TPUs otherwise multiply float32 coarsely.
exact_matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def fast_products(tf32: bool) -> AbstractContextManager:
    """In code that is traced inside it, `matmul` and plain JAX products take TensorFloat-32, or float32."""
    return jax.default_matmul_precision("tensorfloat32" if tf32 else "highest")


def matmul(left: Float[Array, "a b"], right: Float[Array, "b c"], mixed: bool = False) -> Float[Array, "a c"]:
    """A product that may be coarse: under `fast_products` or, if `mixed`, of bfloat16 operands."""
    if mixed:
        return _mixed_matmul(left, right)
    is_fast = jax.config.values["jax_default_matmul_precision"] == "tensorfloat32"
    return jnp.matmul(left, right) if is_fast else exact_matmul(left, right)


@jax.custom_vjp
def _mixed_matmul(left: Float[Array, "a b"], right: Float[Array, "b c"]) -> Float[Array, "a c"]:
    return _mixed_forward(left, right)[0]


def _mixed_forward(left: Array, right: Array) -> tuple[Array, tuple[Array, Array]]:
    left, right = left.astype(jnp.bfloat16), right.astype(jnp.bfloat16)
    # The barrier stops XLA from folding a transpose into the left operand, which its CPU
    # backend has no bfloat16 kernel for.
    product = jnp.matmul(
        lax.optimization_barrier(left), right, precision="default", preferred_element_type=jnp.float32
    )
    return product, (left, right)


def _mixed_backward(operands: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    # Autodiff would multiply the float32 cotangent as it is, and lose the speed of two products in three.
    left, right = operands
    return _mixed_forward(cotangent, right.T)[0], _mixed_forward(left.T, cotangent)[0]


_mixed_matmul.defvjp(_mixed_forward, _mixed_backward)


def unit_rows(matrix: Float[Array, "n c"]) -> Float[Array, "n c"]:
    """Scales each row to unit length. A zero row stays zero, with a finite gradient."""
    return matrix * lax.rsqrt(jnp.maximum(jnp.sum(matrix**2, axis=-1, keepdims=True), 1e-24))


def split_rows(array: Array, most: int) -> Array:
    """Stacks equal blocks of about `most` rows or fewer on a new first axis, padding the last with zeros."""
    count = -(-len(array) // most)
    size = -(-len(array) // (8 * count)) * 8
    padding = [(0, count * size - len(array))] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, padding).reshape(count, size, *array.shape[1:])


def join_rows(blocks: Array, rows: int) -> Array:
    """Undoes `split_rows`."""
    return blocks.reshape(blocks.shape[0] * blocks.shape[1], *blocks.shape[2:])[:rows]
