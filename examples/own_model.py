"""Trains a Flax model of your own, with a loss of your own and AdamW. Stop it, and run it again to resume."""

import flax.linen as nn
import jax.numpy as jnp
import optax

from syncdiff_jax import diffuse, evaluate, load_config, stage, train


class Net(nn.Module):
    @nn.compact
    def __call__(self, shape, key=None):
        """A row of features for each row of the shape. There is a key only in training."""
        hidden = nn.Dense(32)(shape.inputs)
        smooth = diffuse(shape, hidden, jnp.geomspace(1e-4, 1e-1, 32))
        hidden = nn.gelu(nn.Dense(64)(jnp.concatenate([hidden, smooth], axis=1)))
        return nn.Dense(48)(hidden)


def area(pair):
    """A map that keeps areas keeps the integral of every function that it carries."""
    return jnp.sum((pair.x.mass @ pair.to_x(pair.y.inputs) - pair.y.mass @ pair.y.inputs) ** 2)


# Generated figures. For a benchmark: load_config("faust_quick", {"data.root": "data/FAUST_r"}).
config = load_config("demo", {"train.stages": [stage(300, samples=256, k=32, turn_y=0)]})
config.model.inputs = "xyzn_wks"
config.train.batch_size = 2
config.train.checkpoint_every = 100

own = {"model": Net(), "losses": {"area": (1.0, area)}, "optimiser": optax.adamw(3e-3)}
trained = train(config, "runs/own_model", **own)
print(f"error {trained['geodesic_error_x100']:.2f}, untrained {trained['untrained_geodesic_error_x100']:.2f}")

config.eval.refine, config.eval.untrained = "zoomout", False
refined = evaluate(config, "runs/own_model", "runs/own_model/refined", model=Net())
print(f"refined {refined['geodesic_error_x100']:.2f}")
