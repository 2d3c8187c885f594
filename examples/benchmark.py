"""The paper's benchmark: train on FAUST without labels, and score. Without arguments, briefly on figures.

python examples/benchmark.py [FAUST_r]
"""

import sys

import syncdiff_jax

if sys.argv[1:]:
    config = syncdiff_jax.load_config("faust_quick", {"data.root": sys.argv[1]})
else:
    config = syncdiff_jax.get_setting("demo")
    config.train.steps = 120
    config.train.stages = (syncdiff_jax.stage(120, samples=256, k=32, learning_rate=3e-3),)
config.eval.untrained = True

metrics = syncdiff_jax.train(config, f"runs/benchmark_{config.name}")
print(f"error {metrics['geodesic_error_x100']:.2f}, untrained {metrics['untrained_geodesic_error_x100']:.2f}")
