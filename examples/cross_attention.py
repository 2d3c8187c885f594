"""Cross-attention between the two shapes, and Sinkhorn maps in the paper's losses and in evaluation."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from syncdiff_jax import load_config, stage, train


class CrossAttention(nn.Module):
    @nn.compact
    def __call__(self, x, y, features_x, features_y, key=None):
        attend = nn.MultiHeadAttention(num_heads=1, out_kernel_init=nn.initializers.zeros)
        # Rows of padding have no weight, and must not be attended to.
        from_y = attend(features_x, features_y, mask=(y.weight > 0)[None, None, :])
        from_x = attend(features_y, features_x, mask=(x.weight > 0)[None, None, :])
        return features_x + from_y, features_y + from_x


def sinkhorn(pair):
    """Π_XY and Π_YX from a transport plan between the two shapes' areas."""
    unit_x, unit_y = (
        features * jax.lax.rsqrt(jnp.sum(features**2, axis=1, keepdims=True) + 1e-12)
        for features in (pair.features_x, pair.features_y)
    )
    kernel, on_y = jnp.exp((unit_x @ unit_y.T - 1) / pair.temperature), pair.y.mass
    for _ in range(3):
        on_x = pair.x.mass / (kernel @ on_y)
        on_y = pair.y.mass / (on_x @ kernel)
    plans = kernel * on_y[None, :], kernel.T * on_x[None, :]
    return tuple(plan / plan.sum(axis=1, keepdims=True) for plan in plans)


config = load_config("demo", {"train.stages": [stage(150, 256, 32, 3e-3)], "eval.max_pairs": 6})
config.model.width = config.model.features = 48
metrics = train(config, "runs/cross_attention", pair_model=CrossAttention(), soft_map=sinkhorn)
print(f"error {metrics['geodesic_error_x100']:.2f}, untrained {metrics['untrained_geodesic_error_x100']:.2f}")
