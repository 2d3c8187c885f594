"""Making faces wind consistently, and anticlockwise as seen from outside."""

import numpy as np
from jaxtyping import Bool, Float, Int

from syncdiff_jax.geometry.groups import linked_groups, lowest_in_groups
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.topology import face_components, sides, twin_sides

# An open patch whose volume is under this share of area^1.5 is too flat to have an outside,
# and turns only if the largest patch does.
_FLAT_VOLUME = 1e-4
# An open patch under this share of its component's main patch is a flap, with no outside of its own.
_FLAP_AREA = 0.05


def faces_to_flip(mesh: Mesh) -> Bool[np.ndarray, " f"]:
    """Works on patches, which end at boundaries and non-manifold edges."""
    twins = twin_sides(mesh.faces)
    patch = linked_groups(len(mesh.faces), twins // 3)
    flip = _flips_for_consistency(mesh.faces, twins)
    areas = mesh.face_areas()
    patch_area = np.bincount(patch, areas)
    # Start from the winding that most of each patch has, which stands where geometry cannot decide.
    flip ^= (np.bincount(patch, areas * flip) > patch_area / 2)[patch]
    on_boundary = np.ones(3 * len(mesh.faces), bool)
    on_boundary[twins] = False
    is_open = np.bincount(patch, on_boundary.reshape(-1, 3).any(axis=1)) > 0
    volume = _capped_volumes(mesh, np.where(flip, -1.0, 1.0), patch, np.flatnonzero(on_boundary))
    is_flat = is_open & (np.abs(volume) < _FLAT_VOLUME * patch_area**1.5)
    inward = (volume < 0) & ~is_flat
    inward[is_flat] = inward[patch_area.argmax()]

    component = np.empty(len(patch_area), np.int64)
    component[patch] = face_components(mesh.faces)
    main = lowest_in_groups(component, -patch_area)[component]
    is_flap = is_open & (patch_area < _FLAP_AREA * patch_area[main])
    return flip ^ np.where(is_flap, inward[main], inward)[patch]


def _flips_for_consistency(
    faces: Int[np.ndarray, "f 3"], twins: Int[np.ndarray, "e 2"]
) -> Bool[np.ndarray, " f"]:
    count = len(faces)
    pairs = twins // 3
    clash = faces.ravel()[twins[:, 0]] == faces.ravel()[twins[:, 1]]
    if not clash.any():
        return np.zeros(count, bool)

    def label(kept: np.ndarray | slice) -> np.ndarray:
        # Face f appears twice, as it is and as f + count flipped. Links join the states that agree.
        first, second, turn = pairs[kept, 0], pairs[kept, 1], clash[kept] * count
        links = np.stack([np.r_[first, first + count], np.r_[second + turn, second + count - turn]], axis=1)
        return linked_groups(2 * count, links).reshape(2, count)

    as_is, flipped = label(slice(None))
    if (as_is == flipped).any():
        # A twisted surface has no consistent winding. Follow a spanning tree, through few clashes.
        from scipy.sparse import coo_matrix
        from scipy.sparse.csgraph import minimum_spanning_tree

        order = np.argsort(clash, kind="stable")
        graph = coo_matrix((np.arange(1.0, len(order) + 1), tuple(pairs[order].T)), shape=(count, count))
        as_is, flipped = label(order[minimum_spanning_tree(graph).data.astype(np.int64) - 1])
    return flipped < as_is


def _capped_volumes(
    mesh: Mesh,
    sign: Float[np.ndarray, " f"],
    patch: Int[np.ndarray, " f"],
    boundary: Int[np.ndarray, " boundary"],
) -> Float[np.ndarray, " patches"]:
    """Each patch's signed volume once every hole is closed by a fan, so that no origin matters."""
    corner = mesh.vertices[mesh.faces[:, 0]]
    origin = corner[np.unique(patch, return_index=True)[1]]
    volume = np.bincount(patch, sign * np.vecdot(corner - origin[patch], mesh.face_normals()))
    if len(boundary):
        boundary_patch, ends = patch[boundary // 3], sides(mesh.faces)[boundary]
        nodes, links = np.unique(boundary_patch[:, None] * len(mesh.vertices) + ends, return_inverse=True)
        links = links.reshape(-1, 2)
        loop = linked_groups(len(nodes), links)[links[:, 0]]
        start, end = (mesh.vertices[ends[:, k]] - origin[boundary_patch] for k in range(2))
        length = np.linalg.norm(end - start, axis=1)
        sums = np.stack([np.bincount(loop, length * axis) for axis in (start + end).T / 2], axis=1)
        centre = sums / np.bincount(loop, length)[:, None]
        fans = sign[boundary // 3] * np.vecdot(centre[loop], np.cross(end, start))
        volume += np.bincount(boundary_patch, fans, len(volume))
    return volume / 6
