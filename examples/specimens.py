"""A folder of specimens: register one template to all, and model their shapes. Without arguments, on figures.

python examples/specimens.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np

import syncdiff_jax

out = Path("runs/specimens")
(folder,) = sys.argv[1:] or [out / "figures"]
if not sys.argv[1:]:
    for seed in range(4):
        syncdiff_jax.save_mesh(folder / f"figure_{seed}.ply", syncdiff_jax.make_figure(seed).mesh)

collection = syncdiff_jax.register(folder, out=out / "registered")
vertices = np.load(out / "registered" / "registered.npy")  # Specimens × the template's vertices × 3.
for name, points in zip(collection.names, vertices, strict=True):
    size = np.linalg.norm(points - points.mean(axis=0))
    print(f"{name}: quality {collection.quality[name]:.2f}, centroid size {size:.4g}")
variances = np.load(out / "registered" / "model.npz")["variances"]
print(
    f"the components of {len(collection.modelled)} specimens explain {(variances / variances.sum()).round(2)}"
)
for name in collection.withheld:
    print(f"withheld: {name}: {collection.warnings[name]}", file=sys.stderr)
for cause in collection.failed.values():
    print(f"failed: {cause}", file=sys.stderr)
print(f"open {out / 'registered' / 'index.html'}")
