"""Adds the synchronous-diffusion loss to a Flax model of your own."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

from syncdiff_jax import functional_maps, make_figure, prepare_shape, synchronous_diffusion_loss

# Your meshes go here: paths, trimesh objects or (vertices, faces).
x, y = (prepare_shape(make_figure(seed, 600).mesh, k=30) for seed in (0, 1))
model = nn.Sequential([nn.Dense(64), nn.relu, nn.Dense(64)])
optimiser = optax.adam(3e-3)


def loss(params, key, x, y):
    features = model.apply(params, x.inputs), model.apply(params, y.inputs)
    c_xy, c_yx = functional_maps(x, y, *features)
    your_loss = jnp.sum((c_xy @ c_yx - jnp.eye(30)) ** 2)
    l_diff = synchronous_diffusion_loss(key, x, y, *features)
    return your_loss + l_diff, l_diff


@jax.jit
def step(params, state, key, x, y):
    gradient, l_diff = jax.grad(loss, has_aux=True)(params, key, x, y)
    updates, state = optimiser.update(gradient, state)
    return optax.apply_updates(params, updates), state, l_diff


params = model.init(jax.random.key(0), x.inputs)
state = optimiser.init(params)
for index in range(101):
    params, state, l_diff = step(params, state, jax.random.key(index), x, y)
    if index % 50 == 0:
        print(f"step {index}: L_diff {l_diff:.2f}")
