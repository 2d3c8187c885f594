import numpy as np

from syncdiff_jax import load_mesh
from syncdiff_jax.data.splits import find_split
from syncdiff_jax.extensions.variants import with_variants
from syncdiff_jax.geometry.operators import compute_operators
from syncdiff_jax.geometry.topology import edge_lengths


def test_variants_differ_in_build_meshing_and_topology_and_know_their_origins(small_figures):
    split = find_split("folder", str(small_figures), "train")
    extended, topologies = with_variants(split, 6), set()
    for x, y in extended.pairs[len(split.pairs) :]:
        original, variant = (
            compute_operators(load_mesh(split.entries[x].path), 2),
            extended.entries[y].generated,
        )
        mesh, edges = variant.mesh, variant.mesh.edges()
        assert np.linalg.norm(variant.origins[:, None] - original.vertices, axis=2).min(axis=1).max() < 1e-5
        assert len(mesh.vertices) < len(original.vertices)
        before, after = (edge_lengths(points, edges) for points in (variant.origins, mesh.vertices))
        assert 0.01 < np.median(np.abs(before / after - 1)) < 0.35
        topologies.add(len(mesh.vertices) - len(edges) + len(mesh.faces))
    assert 2 in topologies and len(topologies) > 1


def test_variants_on_a_template_are_paired_with_those_of_other_shapes(small_figures):
    split = find_split("folder", str(small_figures), "train")
    extended = with_variants(split, 3, across=True)
    added = [[extended.entries[index] for index in pair] for pair in extended.pairs[len(split.pairs) :]]
    np.testing.assert_array_equal(extended.pairs[: len(split.pairs)], split.pairs)
    assert any(x.generated and y.generated and x.path != y.path for x, y in added)
