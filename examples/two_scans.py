"""Two scans: match them, and transfer landmarks across. Without arguments, on two generated figures.

python examples/two_scans.py [SOURCE TARGET LANDMARKS_ON_SOURCE]
"""

import sys
from pathlib import Path

import numpy as np

import syncdiff_jax

out = Path("runs/two_scans")
source, target, landmarks = sys.argv[1:] or (out / name for name in ("a.ply", "b.ply", "on_a.csv"))
if not sys.argv[1:]:
    meshes = [syncdiff_jax.make_figure(seed, 4000).mesh for seed in (0, 1)]
    syncdiff_jax.save_mesh(source, meshes[0])
    syncdiff_jax.save_mesh(target, meshes[1])
    tips = meshes[0].vertices[meshes[0].vertices.argmax(axis=0)]
    np.savetxt(landmarks, tips, delimiter=",", header="x,y,z", comments="")

result = syncdiff_jax.match(source, target)
result.save(out / "match")
print(f"quality {result.quality:.2f}, by {result.method}; open {out / 'match' / 'viewer.html'}")
if result.warning:
    sys.exit("The map is doubtful, so no landmarks were transferred. If it is right, pass accept=True.")
syncdiff_jax.transfer(out / "match", landmarks, to="target", out=out / "on_target.csv")
