import jax
import jax.numpy as jnp
import numpy as np
import pytest

from syncdiff_jax import Mesh, Objective, soft_maps, stack_shapes
from syncdiff_jax.core.diffusion import diffuse
from syncdiff_jax.core.overlap import overlap
from syncdiff_jax.core.pair import Pair
from syncdiff_jax.core.smoothness import random_functions
from syncdiff_jax.data.figures.cutting import largest_piece_of
from syncdiff_jax.extensions import overlap as masked
from syncdiff_jax.extensions.overlap import Masked, masked_losses, predicted_overlap
from syncdiff_jax.extensions.supervision import template
from syncdiff_jax.geometry.operators import compute_operators
from tests.support import K, assert_trees_close, operators, shape_of, smooth_features

KEY, SLACK = jax.random.key(3), 1e-3
NAMES = ("bijectivity", "orthogonality", "coupling", "diffusion")


@pytest.fixture(scope="module")
def parts():
    """A figure's upper and lower part, which share its middle, and features that tell every place apart."""
    whole, found = operators(0, 700), []
    features = jnp.sin(
        12 * whole.vertices @ np.random.default_rng(0).normal(size=(3, 32)) + np.arange(32)[None]
    )
    heights = whole.vertices[:, np.ptp(whole.vertices, axis=0).argmax()]
    for kept in (heights > np.quantile(heights, 0.3), heights < np.quantile(heights, 0.6)):
        mesh, used = largest_piece_of(Mesh(whole.mesh.vertices, whole.mesh.faces[kept[whole.faces].all(1)]))
        found.append((compute_operators(mesh, K, area=1.0), features[used], used))
    return found


def sides(parts, size=None):
    features = [jnp.pad(f, ((0, (size or len(f)) - len(f)), (0, 0)), constant_values=1) for _, f, _ in parts]
    return *(shape_of(ops, size) for ops, _, _ in parts), *features


def terms(slack, x, y, features_x, features_y, names=NAMES):
    losses = {name: term.loss for name, term in Objective(functions=8).terms().items()}
    losses |= masked_losses(slack) | {"template": template} if slack else {}
    pair = Pair(KEY, x, y, features_x, features_y, functions=8)
    return {name: losses[name](pair) for name in names}


@pytest.mark.thorough
def test_with_full_overlap_the_losses_and_their_gradients_are_the_papers():
    x, y = shape_of(operators(0)), shape_of(operators(1))
    features = smooth_features(operators(0)), smooth_features(operators(1))

    def run(slack):
        def total(features):
            found = terms(slack, x, y, *features)
            return sum(found.values()), found

        return jax.jit(jax.grad(total, has_aux=True))(features)

    assert_trees_close(run(1e-20), run(0.0), 2e-3)


def test_the_overlap_is_what_both_parts_have(parts):
    (_, y, features_x, features_y), shared = sides(parts), np.isin(parts[0][2], parts[1][2])
    found = np.array(overlap(y, features_x, features_y, 1e-4))
    assert 0.2 < shared.mean() < 0.8
    assert np.mean((found > 0.5) == shared) > 0.9
    unit_x, unit_y = (
        np.array(f / jnp.linalg.norm(f, axis=1, keepdims=True)) for f in (features_x, features_y)
    )
    np.testing.assert_allclose(
        predicted_overlap(unit_x, unit_y, parts[1][0].mass, 1e-4, 0.07), found, atol=1e-4
    )


def test_the_overlap_has_the_gradient_of_a_softmax_with_a_column_for_no_match(parts):
    _, y, features_x, features_y = sides(parts)

    def dense(of_x, of_y):
        of_x, of_y = (f / jnp.linalg.norm(f, axis=1, keepdims=True) for f in (of_x, of_y))
        logits = (of_x @ of_y.T - 1) / 0.07 + jnp.log(y.mass)[None]
        return 1 - jax.nn.softmax(jnp.c_[logits, jnp.full(len(of_x), jnp.log(SLACK))])[:, -1]

    def gradient(function):
        return jax.jit(jax.grad(lambda both: jnp.sum(function(*both) ** 2)))((features_x, features_y))

    assert_trees_close(gradient(lambda *both: overlap(y, *both, SLACK)), gradient(dense), 1e-3)


def test_the_masked_losses_are_their_dense_formulas(parts):
    x, y, *features = sides(parts)

    @jax.jit
    def both_ways():
        under = Masked.of(Pair(KEY, x, y, *features, functions=8), SLACK)
        (pi_xy, pi_yx), on_x, on_y = soft_maps(x, y, *features), under.on_x[:, None], under.on_y[:, None]
        (c_xy, c_yx), (signal, times) = under.functional_maps, random_functions(KEY, x, 8, 1e-2)
        ones = jnp.ones_like(signal)
        own, own_total = (diffuse(x, on_x * each, times) for each in (signal, ones))
        back, back_total = (pi_xy @ diffuse(y, on_y * pi_yx @ each, times) for each in (signal, ones))
        apart = c_yx - x.to_basis(on_x * pi_xy @ y.basis), c_xy - y.to_basis(on_y * pi_yx @ x.basis)
        return (masked.diffusion(under), masked.coupling(under), under.to_x(y.vertices)), (
            jnp.sum((on_x * (own * back_total - back * own_total)) ** 2),
            sum(jnp.sum(each**2) for each in apart),
            on_x * pi_xy @ y.vertices,
        )

    assert_trees_close(*both_ways(), 1e-3)


def test_a_right_map_of_two_parts_costs_far_less_under_the_mask(parts):
    run = jax.jit(lambda slack: terms(slack, *sides(parts), ["diffusion"])["diffusion"], static_argnums=0)
    assert run(SLACK) < 0.1 * run(0.0)


@pytest.mark.thorough
def test_padding_and_vmap_change_nothing(parts):
    plain = jax.jit(lambda *both: terms(SLACK, *both))(*sides(parts))
    x, y, features_x, features_y = sides(parts, 640)
    batch = stack_shapes([x, y]), stack_shapes([y, x])
    features = jnp.stack([features_x, features_y])
    batched = jax.jit(jax.vmap(lambda *both: terms(SLACK, *both)))(*batch, features, features[::-1])
    assert_trees_close({name: values[0] for name, values in batched.items()}, plain, 2e-3)
    assert_trees_close(batched["coupling"][1], plain["coupling"], 2e-3)


@pytest.mark.thorough
def test_memory_is_linear_in_the_vertex_count(parts):
    def total(features, x, y):
        on_x, on_y = overlap(y, *features, SLACK), overlap(x, *features[::-1], SLACK)
        under = Masked(Pair(KEY, x, y, *features, keep_entries=0, functions=8), on_x, on_y)
        return masked.diffusion(under) + masked.coupling(under)

    def scratch(size):
        x, y, *features = sides(parts, size)
        return jax.jit(jax.grad(total)).lower(features, x, y).compile().memory_analysis().temp_size_in_bytes

    assert scratch(16384) < 5 * scratch(4096)


def test_codes_give_the_mask_and_teach_the_features_their_places_and_overlap(parts):
    x, y, *features = sides(parts)
    codes = [f / jnp.linalg.norm(f, axis=1, keepdims=True) for f in features]
    x, y, shared = (
        x._replace(extras={"embedding": codes[0]}),
        y._replace(extras={"embedding": codes[1]}),
        np.isin(parts[0][2], parts[1][2]),
    )
    run = jax.jit(lambda *both: terms(5e-5, *both, ["template", "overlap"]))
    right, wrong = run(x, y, *codes), run(x, y, codes[0], codes[1][:, ::-1])
    assert right["template"] < 1e-5 < 0.3 < wrong["template"]
    assert right["overlap"] < 0.2 * wrong["overlap"]
    assert np.mean((Masked.of(Pair(KEY, x, y, codes[0], -codes[1]), 5e-5).on_x > 0.5) == shared) > 0.9
    in_doubt = run(x, y._replace(extras={"embedding": 0 * codes[1]}), codes[0], codes[1][:, ::-1])
    assert in_doubt["template"] < 1e-5 and in_doubt["overlap"] == 0
