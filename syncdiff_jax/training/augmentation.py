"""Random changes to an encoder's inputs that hold positions."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from syncdiff_jax.geometry.descriptors import VECTOR_CHANNELS, turn_vectors, with_heading_invariants


@dataclass(frozen=True)
class Augmentation:
    """`turns` are the most degrees about x, y and z, in that order."""

    inputs: str
    turns: tuple[float, ...]

    def __call__(self, key: PRNGKeyArray, values: Float[Array, "n c"]) -> Float[Array, "n c"]:
        """Turns positions and normals. Positions also get clipped noise, and a stretch of up to a tenth."""
        if self.inputs not in VECTOR_CHANNELS:
            return values
        turn_key, noise_key, scale_key = jax.random.split(key, 3)
        keys = jax.random.fold_in(turn_key, 0), turn_key, jax.random.fold_in(turn_key, 2)
        rotation = jnp.linalg.multi_dot([_about(axis, keys[axis], self.turns[axis]) for axis in range(3)])
        turned = turn_vectors(values, self.inputs, rotation)
        noise = jnp.clip(0.01 * jax.random.normal(noise_key, (len(values), 3)), -0.05, 0.05)
        positions = (turned[:, :3] + noise) * jax.random.uniform(scale_key, (1, 3), minval=0.9, maxval=1.1)
        # Not hstack: if an inner call takes an empty array, XLA can miscompile the program's LAPACK calls.
        changed = jnp.asarray(turned).at[:, :3].set(positions)
        return with_heading_invariants(changed[:, :12]) if self.inputs == "upright" else changed


def _about(axis: int, key: PRNGKeyArray, most_degrees: float) -> Float[Array, "3 3"]:
    most = most_degrees / 180 * jnp.pi
    angle = jax.random.uniform(key, minval=-most, maxval=most)
    cross = jnp.cross(jnp.eye(3)[axis][None, :], jnp.eye(3))
    return jnp.eye(3) + jnp.sin(angle) * cross + (1 - jnp.cos(angle)) * cross @ cross
