"""Precomputed per-vertex features as the input, and a supervised loss on per-vertex labels."""

from pathlib import Path

import flax.linen as nn
import jax.numpy as jnp
import numpy as np

from syncdiff_jax import DiffusionNet, load_config, load_dataset, stage, train

# Files that stand in for image features and part labels: positions with normals, and 40 regions.
Path("precomputed").mkdir(exist_ok=True)
for data in (load_dataset("demo", "", split, inputs="xyzn") for split in ("train", "test")):
    for pair in np.flatnonzero(data.pairs[:, 0] == data.pairs[:, 1]):
        index, truth = data.pairs[pair, 0], data.truth(pair)
        shape, name = data.shapes[index], data.names[index]
        centres = shape.vertices[np.random.default_rng(0).permutation(truth.x)[:40]]
        labels = np.linalg.norm(shape.vertices[:, None] - centres, axis=2).argmin(axis=1)
        np.savez(f"precomputed/{name}.npz", image=shape.inputs, label=labels)


class Net(nn.Module):
    @nn.compact
    def __call__(self, shape, key=None):
        return DiffusionNet(32, 2, 32, dropout=0.0)(shape._replace(inputs=shape.extras["image"]))


def supervised(pair):
    """The cross-entropy of the labels that the soft map brings from Y, against X's own."""
    on_x, on_y = (nn.one_hot(shape.extras["label"], 40) for shape in (pair.x, pair.y))
    return -pair.x.mass @ jnp.log(jnp.sum(on_x * pair.to_x(on_y), axis=1) + 1e-6)


config = load_config("demo", {"train.stages": [stage(150, 256, 32, 5e-3)], "eval.max_pairs": 6})
extras = {
    "image": lambda name, mesh: np.load(f"precomputed/{name}.npz")["image"],
    "label": lambda name, mesh: np.load(f"precomputed/{name}.npz")["label"],
}
metrics = train(config, "runs/precomputed", model=Net(), extras=extras, losses={"labels": (100, supervised)})
print(f"error {metrics['geodesic_error_x100']:.2f}, untrained {metrics['untrained_geodesic_error_x100']:.2f}")
