"""A training loop of your own over three shapes at a time, with a cycle loss. It compiles once."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from syncdiff_jax import DiffusionNet, Objective, Pair, load_dataset, pair_losses, project_times

data = load_dataset("demo", "", "train", k=32)
network, objective = DiffusionNet(width=32, blocks=2, features=32), Objective(diffusion=20.0, max_time=2e-3)
optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(3e-3))


def loss(params, key, batch):
    shapes = [jax.tree.map(lambda rows, i=i: rows[i], batch) for i in range(3)]
    features = [network.apply(params, shape) for shape in shapes]
    places, total = shapes[0].vertices, 0
    for x, y in ((2, 0), (1, 2), (0, 1)):
        sides = key, shapes[x], shapes[y], features[x], features[y]
        total += objective.total(pair_losses(*sides, objective))
        places = Pair(*sides).to_x(places)
    # Positions that have gone round all three shapes should come back to where they began.
    return total + 100 * shapes[0].mass @ jnp.sum((places - shapes[0].vertices) ** 2, axis=1)


@jax.jit
def step(params, state, key, batch):
    print("compiling")
    value, gradient = jax.value_and_grad(loss)(params, key, batch)
    updates, state = optimiser.update(gradient, state)
    return project_times(optax.apply_updates(params, updates)), state, value


params = jax.jit(network.init)(jax.random.key(0), data.shapes[0])
state, rng, values = optimiser.init(params), np.random.default_rng(0), []
for index in range(100):
    batch = data.batch(rng.choice(len(data.shapes), 3, replace=False), samples=256, seed=index)
    params, state, value = step(params, state, jax.random.key(index), batch)
    values.append(float(value))
print(f"first loss {np.mean(values[:10]):.1f}, last loss {np.mean(values[-10:]):.1f}")
