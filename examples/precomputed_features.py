"""Precomputed per-vertex features as the input, and a supervised loss on per-vertex labels."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np

from syncdiff_jax import diffuse, load_config, load_dataset, stage, train

# The labels: which of 12 template points is nearest to each vertex. Yours would come from files.
labels = {}
for split in ("train", "test"):
    data = load_dataset("demo", "", split)
    for pair, (x, y) in enumerate(data.pairs):
        if x == y:
            points = data.shapes[x].vertices
            seeds = points[np.resize(data.truth(pair).x, (12, len(data.truth(pair).x) // 12))[:, 0]]
            labels[data.names[x]] = np.linalg.norm(points[:, None] - seeds, axis=2).argmin(axis=1)


def image_features(name, mesh):
    """Stands in for `np.load(f"dino/{name}.npy")`: a row for each vertex of the file."""
    noise = np.random.default_rng(0).normal(size=(len(mesh.vertices), 12))
    return np.eye(12)[labels[name]] + 0.5 * noise


class Net(nn.Module):
    @nn.compact
    def __call__(self, shape, key=None):
        hidden = nn.Dense(32)(shape.extras["image"])
        return nn.Dense(32)(nn.gelu(diffuse(shape, hidden, jnp.geomspace(1e-3, 3e-2, 32))))


def supervised(pair):
    """The cross-entropy of the labels that the soft map brings from Y, against X's own."""
    on_x, on_y = (nn.one_hot(shape.extras["label"], 12) for shape in (pair.x, pair.y))
    return -pair.x.mass @ jnp.log(jnp.sum(on_x * pair.to_x(on_y), axis=1) + 1e-6)


config = load_config("demo", {"train.stages": [stage(150, 256, 32, 5e-3)], "eval.max_pairs": 6})
extras = {"image": image_features, "label": lambda name, mesh: labels[name]}
metrics = train(config, "runs/precomputed", model=Net(), extras=extras, losses={"labels": (100, supervised)})
print(f"error {metrics['geodesic_error_x100']:.2f}, untrained {metrics['untrained_geodesic_error_x100']:.2f}")
