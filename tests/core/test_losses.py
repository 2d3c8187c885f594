from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from syncdiff_jax import (
    Mesh,
    Objective,
    pair_losses,
    soft_maps,
    synchronous_diffusion_loss,
    synchronous_diffusion_loss_from_maps,
)
from syncdiff_jax.core.smoothness import random_functions
from syncdiff_jax.geometry.operators import compute_operators, laplacian_and_mass
from syncdiff_jax.geometry.sampling import sample_vertices
from tests.support import K, assert_trees_close, operators, shape_of, smooth_features

KEY = jax.random.key(3)
SMALL = Objective(functions=8)


def dense_terms(ops_x, ops_y, features_x, features_y, objective):
    """The paper's formulas with every matrix written out. It shares only the random draw with the package."""
    (phi_x, phi_y), (ev_x, ev_y) = zip(*((o.basis, o.eigenvalues) for o in (ops_x, ops_y)), strict=True)
    inv_x, inv_y = ((o.basis * o.mass[:, None]).T for o in (ops_x, ops_y))
    lap_x, lap_y = (laplacian_and_mass(o.mesh)[0].toarray().astype("float32") for o in (ops_x, ops_y))
    eye = jnp.eye(K)

    def norm(matrix):
        return jnp.sum(matrix**2)

    def solve(a, b, source, target):
        top = max(source.max(), target.max())
        u, v = np.sqrt(source / top)[None], np.sqrt(target / top)[:, None]
        mask = (v / (1 + v**2) - u / (1 + u**2)) ** 2 + (1 / (1 + v**2) - 1 / (1 + u**2)) ** 2
        mask = mask if objective.mask == "resolvent" else (target[:, None] - source[None]) ** 2
        return jax.lax.map(
            lambda row: jnp.linalg.solve(a @ a.T + 100 * jnp.diag(row[0]), row[1]), (mask, b @ a.T)
        )

    a, b = inv_x @ features_x, inv_y @ features_y
    c_xy, c_yx = solve(a, b, ev_x, ev_y), solve(b, a, ev_y, ev_x)
    unit_x, unit_y = (f / jnp.linalg.norm(f, axis=1, keepdims=True) for f in (features_x, features_y))
    pi_xy, pi_yx = jax.nn.softmax(unit_x @ unit_y.T / 0.07), jax.nn.softmax(unit_y @ unit_x.T / 0.07)

    def heat(ops, laplacian, signal, times):
        if objective.variant == "backward_euler":
            systems = np.diag(ops.mass)[None] + times[:, None, None] * laplacian[None]
            return jax.lax.map(lambda s: jnp.linalg.solve(*s), (systems, (ops.mass[:, None] * signal).T)).T
        decay = jnp.exp(-ops.eigenvalues[:, None] * times[None])
        return ops.basis @ (decay * (ops.basis.T @ (ops.mass[:, None] * signal)))

    def round_trip(key, here, there, back, forth):
        signal, times = random_functions(key, shape_of(here[0]), objective.functions, objective.max_time)
        if objective.variant == "cycle":
            return norm(signal - back @ (forth @ signal))
        if objective.variant == "heat_kernel":

            def kernel(ops, t):
                return ops.basis * jnp.exp(-t * ops.eigenvalues)[None] @ ops.basis.T

            moved = forth * forth.shape[1] / forth.shape[0]
            return jnp.mean(
                jnp.stack([(kernel(here[0], t) - moved.T @ kernel(there[0], t) @ moved) ** 2 for t in times])
            )
        times = jnp.full_like(times, objective.max_time / 2) if objective.variant == "fixed_time" else times
        signal = here[0].basis[:, : objective.functions] if objective.variant == "eigenfunctions" else signal
        return norm(heat(*here, signal, times) - back @ heat(*there, forth @ signal, times))

    def energy(laplacian, values):
        return jnp.trace(values.T @ laplacian @ values) / 3

    on_x, on_y = (ops_x, lap_x), (ops_y, lap_y)
    if objective.partial:
        rank = min(int((ev_y < ev_x.max()).sum()), K - 1)
        part = np.diag(np.arange(K) <= rank)
        return {
            "bijectivity": norm(c_xy @ c_yx - part),
            "orthogonality": norm(c_xy @ c_xy.T - part),
            "coupling": norm(c_xy - inv_y @ pi_yx @ phi_x),
            "diffusion": round_trip(KEY, on_y, on_x, pi_yx, pi_xy),
        }
    terms = {
        "bijectivity": norm(c_xy @ c_yx - eye) + norm(c_yx @ c_xy - eye),
        "orthogonality": norm(c_xy.T @ c_xy - eye) + norm(c_yx.T @ c_yx - eye),
        "coupling": norm(c_xy - inv_y @ pi_yx @ phi_x) + norm(c_yx - inv_x @ pi_xy @ phi_y),
        "diffusion": round_trip(KEY, on_x, on_y, pi_xy, pi_yx),
    }
    if objective.both_directions:
        terms["diffusion"] += round_trip(jax.random.fold_in(KEY, 1), on_y, on_x, pi_yx, pi_xy)
    if objective.dirichlet:
        terms["dirichlet"] = energy(lap_x, pi_xy @ ops_y.vertices) + energy(lap_y, pi_yx @ ops_x.vertices)
    return terms


def values_and_gradients(terms_of, features, names):
    def selected(pair):
        terms = terms_of(*pair)
        return {name: terms[name] for name in names}

    def both(pair):
        values, pull_back = jax.vjp(selected, pair)
        return values, {name: pull_back({n: jnp.float32(n == name) for n in names}) for name in names}

    return jax.jit(both)(features)


ALL = ("bijectivity", "orthogonality", "coupling", "diffusion")


@pytest.mark.parametrize(
    ("changes", "keep_entries", "names"),
    [
        ({}, 2**20, ALL),
        ({}, 0, ("coupling", "diffusion")),
        ({"partial": True}, 2**20, ALL),
        ({"mask": "commutativity"}, 2**20, ("coupling",)),
        ({"both_directions": True, "dirichlet": 1.0}, 2**20, ("diffusion", "dirichlet")),
        *(
            ({"variant": variant}, 2**20, ("diffusion",))
            for variant in ("backward_euler", "fixed_time", "eigenfunctions", "heat_kernel", "cycle")
        ),
    ],
    ids=str,
)
def test_fused_losses_and_gradients_equal_the_dense_formulas(changes, keep_entries, names, monkeypatch):
    # Y has more than one block of rows, whether they are kept or not.
    monkeypatch.setattr("syncdiff_jax.core.soft_maps._KEPT_ROWS", 512)
    pair, objective = (operators(0), operators(1, 540)), replace(SMALL, **changes)
    features = tuple(map(smooth_features, pair))
    fused = partial(pair_losses, KEY, *map(shape_of, pair), objective=objective, keep_entries=keep_entries)
    dense = partial(dense_terms, *pair, objective=objective)
    assert_trees_close(*(values_and_gradients(f, features, names) for f in (fused, dense)), 2e-3)


def test_padding_changes_nothing():
    pair, objective = (operators(0), operators(1)), replace(SMALL, dirichlet=1.0)
    features = [smooth_features(ops) for ops in pair]
    padded = [jnp.pad(f, ((0, 640 - len(f)), (0, 0)), constant_values=7) for f in features]
    losses = jax.jit(partial(pair_losses, KEY, objective=objective))
    assert_trees_close(
        losses(*(shape_of(o, 640) for o in pair), *padded), losses(*map(shape_of, pair), *features), 1e-4
    )


def reordered(ops, order):
    return compute_operators(Mesh(ops.mesh.vertices[order], np.argsort(order)[ops.faces]), K)


def test_vertex_order_changes_nothing():
    pair = operators(0), operators(1)
    shuffled = [reordered(ops, np.random.default_rng(0).permutation(len(ops.mass))) for ops in pair]

    def losses(x, y, variant):
        objective = replace(SMALL, variant=variant)
        return jax.jit(partial(pair_losses, KEY, objective=objective))(
            *map(shape_of, (x, y)), *map(smooth_features, (x, y))
        )

    # The random functions are drawn by row of X, so X is shuffled under fixed functions.
    assert_trees_close(losses(pair[0], shuffled[1], "synchronous"), losses(*pair, "synchronous"), 1e-3)
    assert_trees_close(losses(*shuffled, "eigenfunctions"), losses(*pair, "eigenfunctions"), 1e-3)


def test_l_diff_vanishes_for_the_true_map_and_grows_as_it_is_scrambled():
    rng, ops = np.random.default_rng(0), operators(0)
    order = rng.permutation(len(ops.mass))
    x, y, losses = shape_of(ops), shape_of(reordered(ops, order)), []
    for share in (0, 0.05, 0.2, 0.5, 1):
        y_to_x, moved = order.copy(), rng.permutation(len(order))[: int(share * len(order))]
        y_to_x[moved] = y_to_x[rng.permutation(moved)]
        soft_yx = jnp.eye(len(order))[y_to_x]
        losses.append(float(synchronous_diffusion_loss_from_maps(KEY, x, y, soft_yx.T, soft_yx)))
    assert losses[0] < 1e-5 * losses[-1]
    assert np.all(np.diff(losses) > 0)


def test_l_diff_from_features_equals_l_diff_from_their_maps():
    pair = operators(0), operators(1)
    shapes, features = [shape_of(ops) for ops in pair], [smooth_features(ops) for ops in pair]
    from_maps = synchronous_diffusion_loss_from_maps(KEY, *shapes, *soft_maps(*shapes, *features))
    assert synchronous_diffusion_loss(KEY, *shapes, *features) == pytest.approx(float(from_maps), rel=1e-4)


def test_no_term_drifts_with_the_sample_count():
    pair, objective = (operators(0, 1500), operators(1, 1500)), Objective(functions=512)

    def losses(count):
        samples = [sample_vertices(ops, count, K, 0) for ops in pair]
        shapes = [shape_of(o, samples=s)._replace(edges=None) for o, s in zip(pair, samples, strict=True)]
        features = [smooth_features(o)[s.indices] for o, s in zip(pair, samples, strict=True)]
        return jax.jit(partial(pair_losses, KEY, objective=objective))(*shapes, *features)

    assert_trees_close(losses(400), losses(2000), 0.2)


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_rank_deficient_features_give_finite_losses_and_gradients(rank):
    # A shape with itself is the worst case, since the mask then has zeros.
    shape = shape_of(operators(0))
    features = 30 * smooth_features(operators(0))[:, :rank] @ jnp.ones((rank, 32))
    total = jax.jit(jax.value_and_grad(lambda f: SMALL.total(pair_losses(KEY, shape, shape, f, f, SMALL))))
    assert all(np.isfinite(part).all() for part in total(features))


def test_working_memory_is_linear_in_the_vertex_count():
    def working_bytes(size):
        shape = jax.eval_shape(lambda: shape_of(operators(0), size))
        features = jax.ShapeDtypeStruct((size, 32), "float32")
        gradient = jax.grad(lambda *a: SMALL.total(pair_losses(KEY, *a, SMALL)), argnums=(2, 3))
        return (
            jax.jit(gradient)
            .lower(shape, shape, features, features)
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert working_bytes(40_960) < 2.2 * working_bytes(20_480)
