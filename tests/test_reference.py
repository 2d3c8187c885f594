"""Against outputs of the PyTorch reference, on the real benchmarks."""

from functools import partial

import jax
import numpy as np
import pytest

from syncdiff_jax import (
    Conversion,
    Objective,
    evaluate,
    functional_maps,
    load_config,
    load_mesh,
    load_weights,
    pair_losses,
    point_maps,
)
from syncdiff_jax.data.padding import build_shape
from syncdiff_jax.geometry.descriptors import descriptors
from syncdiff_jax.geometry.operators import compute_operators, surface_area
from tests.support import assert_trees_close

pytestmark = pytest.mark.thorough

_PAIRS = {
    "faust_080_093": ("urssm_faust_scape", "FAUST_r/off/tr_reg_080.off", "FAUST_r/off/tr_reg_093.off"),
    "cat_cuts_1": ("urssm_shrec16_cuts", "SHREC16/null/off/cat.off", "SHREC16/cuts/off/cuts_cat_shape_1.off"),
}


@pytest.mark.parametrize("name", _PAIRS)
def test_one_pair_matches_the_reference(real_data, name):
    expected, is_partial = np.load(real_data / "reference" / f"{name}.npz"), name == "cat_cuts_1"
    weights = load_weights(real_data / "reference" / f"{_PAIRS[name][0]}.pth")
    meshes, shapes, features = [load_mesh(real_data / path) for path in _PAIRS[name][1:]], [], []
    for side, mesh in zip("xy", meshes, strict=True):
        ops = compute_operators(mesh, area=surface_area(meshes[0]) if is_partial else None)
        shapes.append(build_shape(ops, descriptors(ops, weights.architecture.inputs), edges=len(ops.edges)))
        features.append(jax.jit(weights.architecture.network().apply)({"params": weights.params}, shapes[-1]))
        np.testing.assert_allclose(ops.eigenvalues, expected[f"evals_{side}"], rtol=1e-3, atol=1e-3)
        assert_trees_close(ops.mass, expected[f"mass_{side}"], 1e-3)
        assert_trees_close(features[-1][::100], expected[f"features_{side}"], 1e-3)
        if not is_partial:
            assert_trees_close(shapes[-1].inputs[::100], expected[f"wks_{side}"], 1e-3)

    objective = Objective(partial=is_partial, dirichlet=float(not is_partial))
    terms = jax.jit(partial(pair_losses, objective=objective))(jax.random.key(0), *shapes, *features)
    coupling = expected["loss_couple_xy"] + (0 if is_partial else expected["loss_couple_yx"])
    assert float(terms["coupling"]) == pytest.approx(coupling, rel=1e-3)
    for term in terms.keys() - {"coupling", "diffusion"}:
        assert float(terms[term]) == pytest.approx(expected[f"loss_{term}"], rel=1e-3)
    assert_trees_close(
        abs(jax.jit(functional_maps)(*shapes, *features)[0][:20, :20]), expected["abs_fmap_xy_20"], 2e-3
    )
    for method in ("nearest", "spectral"):
        maps, _ = jax.jit(partial(point_maps, conversion=Conversion(method)))(*shapes, *features)
        assert np.mean(maps.y_to_x == expected[f"{method}_y_to_x"]) >= 0.99


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    ("setting", "weights", "pairs", "error", "margin"),
    [
        ("faust", "urssm_faust_scape", 400, 1.545, 0.02),
        ("scape", "urssm_faust_scape", 400, 2.064, 0.02),
        ("topkids", "urssm_topkids", 25, 9.83, 0.1),
    ],
)
def test_urssms_weights_score_their_known_error(real_data, tmp_path, setting, weights, pairs, error, margin):
    config = load_config(setting, {"data.root": real_data, "eval.adapt_steps": 0})
    metrics = evaluate(config, real_data / "reference" / f"{weights}.pth", tmp_path)
    assert metrics["pairs"] == pairs
    # The known errors are means of the pairs' means. Pooling differs where the pairs' sizes do.
    by_pair = np.loadtxt(tmp_path / "pairs.csv", delimiter=",", skiprows=1, usecols=2)
    assert by_pair.mean() == pytest.approx(error, abs=margin)
    if setting != "topkids":
        assert metrics["geodesic_error_x100"] == pytest.approx(error, abs=margin)
