"""Transferring places on working meshes, and maps between them, back to the originals."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.resample.resampling import Resampled
from syncdiff_jax.geometry.surface_points import SurfacePoints

# Between meshes of equal size, neighbours that land more edges apart than this straddle a tear in the map.
_CONTINUOUS_HOPS = 4
_CLOUD_NEIGHBOURS = 6
_CANDIDATES = (1, 16)


def lift_map(
    working_map: Int[np.ndarray, " working"], source: Resampled, target: Resampled
) -> Int[np.ndarray, " n"]:
    """For every original source vertex, an original target vertex.

    A vertex goes to the blend of where its working triangle's corners go, leaving out corners that land far
    along the surface from the main one. It then takes the nearest target vertex on that part of the surface.
    """
    working_map = working_map.astype(np.int64)
    if source.mesh is source.original and target.mesh is target.original:
        return working_map
    images, main = working_map[source.places.corners], working_map[source.places.nearest_vertices]
    finer = max(len(target.mesh.vertices) / len(source.mesh.vertices), 1)
    are_near = _nearness(target.mesh, np.unique(working_map), round(_CONTINUOUS_HOPS * finer**0.5))
    weights = source.places.weights * np.stack([are_near(main, corner) for corner in images.T], axis=1)
    blends = SurfacePoints(source.places.faces, images, weights / weights.sum(axis=1, keepdims=True))
    return _nearest_originals(target, blends.blend(target.mesh.vertices), main, are_near)


def originals_near(resampled: Resampled, points: SurfacePoints) -> Int[np.ndarray, " p"]:
    """For spots on the working mesh, the nearest original vertices on that part of the surface."""
    main, working = points.nearest_vertices, resampled.mesh
    if working is resampled.original:
        return main
    are_near = _nearness(working, np.flatnonzero(np.bincount(main)), hops=1)
    return _nearest_originals(resampled, points.blend(working.vertices), main, are_near)


def _nearest_originals(
    target: Resampled,
    positions: Float[np.ndarray, "p 3"],
    main: Int[np.ndarray, " p"],
    are_near: Callable[..., np.ndarray],
) -> Int[np.ndarray, " p"]:
    from scipy.spatial import KDTree

    lifted, region = target.to_original[main], target.places.nearest_vertices
    tree = KDTree(target.original.vertices, balanced_tree=False)
    pending = np.arange(len(lifted))
    for count in _CANDIDATES:
        count = min(count, tree.n)
        candidates = tree.query(positions[pending], count)[1].reshape(-1, count)
        near = are_near(np.repeat(main[pending], count), region[candidates.ravel()]).reshape(-1, count)
        found = near.any(axis=1)
        lifted[pending[found]] = candidates[found, near[found].argmax(axis=1)]
        pending = pending[~found]
        if len(pending) == 0:
            break
    return lifted


def _nearness(mesh: Mesh, centres: Int[np.ndarray, " centres"], hops: int) -> Callable[..., np.ndarray]:
    """A test of whether vertices lie within `hops` edges of given ones of the sorted `centres`."""
    from scipy.sparse import csr_matrix, identity
    from scipy.spatial import KDTree

    count = len(mesh.vertices)
    if mesh.is_point_cloud:
        neighbours = KDTree(mesh.vertices).query(mesh.vertices, min(_CLOUD_NEIGHBOURS + 1, count))[1]
        ends = np.repeat(np.arange(count), neighbours.shape[1]), neighbours.ravel()
    else:
        ends = tuple(mesh.edges().T)
    links = csr_matrix((np.ones(len(ends[0]), bool), ends), shape=(count, count))
    step = links + links.T + identity(count, bool, "csr")
    reach = step[centres]
    for _ in range(hops - 1):
        reach = reach @ step
    reach.sort_indices()
    return lambda centre, other: np.asarray(reach[np.searchsorted(centres, centre), other]).ravel()
