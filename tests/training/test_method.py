"""A model, losses and an optimiser of one's own."""

import shutil

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from syncdiff_jax import InputError, Objective, Pair, evaluate, load_weights, soft_maps, stage, train
from syncdiff_jax.core.pair import Term
from syncdiff_jax.encoder.own_model import OwnModel, probe_shape
from syncdiff_jax.training.optimisers import storable
from syncdiff_jax.training.step import StepSettings, apply_gradient, initial_state, pair_loss
from tests.support import K, assert_trees_close, operators, shape_of, smooth_features, tiny_config


class Net(nn.Module):
    width: int = 12
    activation: object = jnp.tanh

    @nn.compact
    def __call__(self, shape, key=None):
        hidden = self.activation(nn.Dense(self.width)(shape.inputs))
        hidden = nn.Dropout(0.1, deterministic=key is None)(hidden)
        return nn.Dense(24)(hidden) * self.param("time", nn.initializers.constant(-1.0), ())


def area(pair):
    return jnp.sum(pair.x.mass[:, None] * (pair.to_x(pair.y.vertices) - pair.x.vertices) ** 2)


OWN = {"model": Net(), "losses": {"area": (50.0, area)}, "optimiser": optax.adamw(1e-3)}


@pytest.fixture(scope="module")
def config(small_figures):
    return tiny_config(small_figures, train__stages=(stage(4, 64, 8),), eval__max_pairs=2)


@pytest.fixture(scope="module")
def finished(config, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("own")
    return workdir, train(config, workdir, **OWN)


def test_own_weights_score_as_their_run_did_and_need_their_model(config, finished, tmp_path):
    workdir, metrics = finished
    assert b"train/area" in next((workdir / "logs").iterdir()).read_bytes()
    assert load_weights(workdir).params["time"] < 0
    assert evaluate(config, workdir, tmp_path, model=Net())["pck"] == metrics["pck"]
    with pytest.raises(InputError, match=r"weights of Net\(width=12\).*model="):
        evaluate(config, workdir, tmp_path)
    with pytest.raises(InputError, match=r"do not fit Net\(width=5\).*Dense_0.bias"):
        evaluate(config, workdir, tmp_path, model=Net(5))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": None}, r"model was Net\(width=12\) and is now the config's"),
        ({"model": Net(activation=nn.relu)}, "now computes other features"),
        ({"optimiser": optax.adam(1e-3)}, "the optimiser"),
        ({"optimiser": optax.adamw(2e-3)}, "the optimiser"),
        ({"losses": {"area": (5.0, area)}}, "added losses were {'area': 50.0}"),
    ],
)
def test_another_method_does_not_resume(config, finished, tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        train(config, shutil.copytree(finished[0], tmp_path / "run"), **OWN | change)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"model": Net}, "instance of a Flax module"),
        ({"optimiser": "adam"}, "one of Optax"),
        ({"losses": {"area": area}}, r"must be \(weight, loss\)"),
        ({"losses": {"coupling": (1, area)}}, "also a term of the config"),
        ({"losses": {"rows": (1, lambda pair: pair.x.mass)}}, "'rows'.*one number"),
    ],
)
def test_a_faulty_method_is_named(config, tmp_path, given, message):
    with pytest.raises(InputError, match=message):
        train(config, tmp_path, **given)


def test_a_pair_carries_values_by_the_soft_maps():
    pair = operators(0), operators(1)
    shapes, features = [shape_of(ops) for ops in pair], [smooth_features(ops) for ops in pair]

    def both(x, y, *features):
        pair, (soft_xy, soft_yx) = Pair(jax.random.key(0), x, y, *features), soft_maps(x, y, *features)
        return (pair.to_x(y.vertices), pair.to_y(x.mass)), (soft_xy @ y.vertices, soft_yx @ x.mass)

    assert_trees_close(*jax.jit(both)(*shapes, *features), 1e-4)


def test_what_no_term_reads_is_not_computed_and_an_nnx_model_gets_a_gradient():
    # Flax 0.12.12 cannot import NNX under JAX 0.12.2.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

    class NnxNet(nnx.Module):
        def __init__(self):
            self.layers = nnx.List([nnx.Linear(inputs, 8, rngs=nnx.Rngs(inputs)) for inputs in (128, 8)])

        def __call__(self, shape, *, key=None):
            return self.layers[1](jnp.tanh(self.layers[0](shape.inputs)))

    model = OwnModel(NnxNet(), (probe_shape(128, K),))
    settings = StepSettings(model, Objective(0, 0, 0, 0, losses=(("area", Term(1, area)),)), K)
    gradient = jax.jit(jax.grad(lambda *arguments: pair_loss(settings, *arguments)[0]))
    arguments = model.init(0), jax.random.key(0), shape_of(operators(0)), shape_of(operators(1))
    assert "cholesky" not in str(gradient.trace(*arguments).jaxpr)
    assert all(np.any(leaf) for leaf in jax.tree.leaves(gradient(*arguments)))


def test_any_optimiser_takes_its_own_steps_from_a_state_of_plain_arrays():
    optimiser = optax.chain(optax.add_noise(0.1, 0.5, key=0), optax.inject_hyperparams(optax.lion)(1e-2))
    params = expected = {"layer": {"kernel": np.arange(6, dtype="f4").reshape(2, 3)}}
    settings = StepSettings(None, Objective(), K, clip_norm=100, optimiser=storable(optimiser))
    state, own = initial_state(params, settings.optimiser), optimiser.init(params)
    for _ in range(2):
        state = apply_gradient(jax.tree.map(np.array, state), jnp.ones(()), params, jnp.ones(()), settings)[0]
        updates, own = optimiser.update(params, own, expected)
        expected = optax.apply_updates(expected, updates)
    assert_trees_close(state.params, expected, 1e-6)
