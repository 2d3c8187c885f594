import jax
import jax.numpy as jnp
import numpy as np
import pytest

from syncdiff_jax import InputError, Mesh, Pair, stage, train
from syncdiff_jax.data.figures import make_figure
from syncdiff_jax.extensions import elastic_basis
from syncdiff_jax.extensions.hybrid import hybrid_loss, hybrid_map
from tests.support import operators, shape_of, smooth_features, tiny_config

HYBRID = {"data.elastic": 24, "loss.hybrid": 1.0, "eval.hybrid_steps": 2}


def with_elastic_basis(size):
    ops = operators(0)
    basis = np.pad(elastic_basis.elastic_basis(ops.mesh, 24), ((0, size - len(ops.mass)), (0, 0)))
    return shape_of(ops, size)._replace(extras={"elastic": jnp.asarray(basis, "float32")})


def test_refinement_mends_a_noisy_map_and_the_loss_prefers_the_true_one():
    ops, shape, rng = operators(0), with_elastic_basis(384), np.random.default_rng(0)
    count = len(ops.mass)
    clean = np.pad(smooth_features(ops), ((0, 384 - count), (0, 0)), constant_values=1)
    noisy = np.where(rng.random((384, 1)) < 0.3, rng.permutation(clean), clean)

    @jax.jit
    def found(features):
        pair = Pair(jax.random.key(0), shape, shape, clean, features)
        return hybrid_map(3, pair)[:count], hybrid_loss(pair)

    (_, least), (refined, loss) = found(clean), found(noisy)
    assert np.mean(np.all(noisy == clean, axis=1)[:count]) < 0.75
    assert refined.max() < count and np.mean(refined == np.arange(count)) > 0.85
    assert loss > 1.3 * least


def test_the_basis_has_a_row_for_each_vertex_of_a_file_and_is_computed_once(monkeypatch):
    mesh = make_figure(0, 300).mesh
    untidy = Mesh(np.vstack([[9, 9, 9], mesh.vertices]), mesh.faces + 1)
    first = elastic_basis.on_file(6, "untidy", untidy)
    np.testing.assert_allclose(first[1:], elastic_basis.on_file(6, "tidy", mesh), atol=1e-4)
    with pytest.raises(InputError, match="coarse: 5000 elastic functions"):
        elastic_basis.on_file(5000, "coarse", mesh)
    monkeypatch.setattr(elastic_basis, "elastic_basis", None)
    np.testing.assert_array_equal(elastic_basis.on_file(6, "untidy", untidy), first)


@pytest.mark.thorough
def test_the_hybrid_loss_alone_teaches_an_encoder(small_figures, tmp_path):
    alone = {f"loss.{name}": 0.0 for name in ("bijectivity", "orthogonality", "coupling", "diffusion")}
    changes = {"train.stages": (stage(1, 192, 16, 6e-3),), "train.steps": 300, "train.checkpoint_every": 300}
    changes |= {"model.width": 32, "model.blocks": 2, "data.eigenpairs": 32}
    changes |= {"train.optimiser": "quick_muon", "train.spread_times": True, "model.inputs": "extrinsic"}
    # The refinement would hide much of what the untrained encoder lacks.
    changes |= {"eval.hybrid_steps": 0, "eval.untrained": True, "eval.conversion": "nearest"}
    config = tiny_config(small_figures, **HYBRID | alone | changes)
    metrics = train(config, tmp_path)
    assert metrics["method"] == ["the hybrid basis", "extrinsic input"]
    assert metrics["geodesic_error_x100"] < 0.7 * metrics["untrained_geodesic_error_x100"]


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({"loss.hybrid": 1.0}, {}, "need data.elastic"),
        (HYBRID, {"predict": lambda pair: 0}, "hybrid_steps must be 0"),
        (HYBRID, {"extras": {"elastic": lambda name, mesh: mesh.vertices}}, "rename it"),
    ],
)
def test_keys_that_do_not_go_together_are_named(changes, arguments, message, small_figures, tmp_path):
    with pytest.raises(InputError, match=message):
        train(tiny_config(small_figures, **changes), tmp_path, **arguments)
