import numpy as np
import pytest

from syncdiff_jax.data.splits import find_split
from syncdiff_jax.errors import InputError
from syncdiff_jax.extensions.builds import with_builds
from syncdiff_jax.geometry.topology import edge_lengths, handle_count, rim_count


@pytest.mark.parametrize("cut", [False, True])
def test_builds_change_the_proportions_and_keep_the_whole_shapes_scale(cut, small_figures):
    split = find_split("folder", str(small_figures), "train")
    extended = with_builds(split, 5, 20, cut=cut)
    assert set(extended.pairs.ravel()) == set(range(4, 24))
    assert extended.truth is None
    for build in (entry.generated for entry in extended.entries[4:]):
        area, edges = build.mesh.face_areas().sum(), build.mesh.edges()
        assert 0.03 < area < 0.95 if cut else area == pytest.approx(1)
        before, after = (edge_lengths(points, edges) for points in (build.origins, build.mesh.vertices))
        assert 0.03 < np.median(np.abs(np.log(before / after))) < 1


def test_cropped_builds_have_unit_area_and_are_open_or_closed_without_a_handle(small_figures):
    split = find_split("folder", str(small_figures), "train")
    builds = [entry.generated for entry in with_builds(split, 8, 20, crop=True).entries if entry.generated]
    assert {rim_count(build.mesh.faces) > 0 for build in builds} == {False, True}
    for build in builds:
        assert build.mesh.face_areas().sum() == pytest.approx(1)
        assert len(build.origins) == len(build.mesh.vertices) and handle_count(build.mesh.faces) == 0


def test_a_mesh_too_coarse_for_builds_is_named(small_figures):
    with pytest.raises(InputError, match=r"\.off: too coarse"):
        with_builds(find_split("folder", str(small_figures), "train"), 1, 400)
