"""Splitting, collapsing and flipping edges. Each step edits at once as many as do not disturb one another."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from syncdiff_jax.geometry.groups import lowest_in_groups
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.topology import (
    boundary_sides,
    edge_codes,
    edge_lengths,
    has_three_corners,
    sides,
    twin_sides,
)
from syncdiff_jax.geometry.walking import nearest_along_edges

# Corners 0 to 2, then the midpoints of the sides that start at them.
_QUARTERS = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]])
# In the side of a square that has one vertex's share of the area.
_SHORT, _LONG = 0.7, 1.7
_SHARP = np.radians(40)
_MAX_ROUNDS = 200


def remesh(mesh: Mesh, count: int) -> tuple[Mesh, Int[np.ndarray, " n"]]:
    """About `count` vertices in even triangles, and the new vertex that each old one became.

    This is isotropic remeshing (Botsch and Kobbelt 2004), without its smoothing. Sharp edges stay.
    """
    original = mesh
    length, owner = np.sqrt(mesh.face_areas().sum() / count), np.arange(len(mesh.vertices))
    for _ in range(_MAX_ROUNDS):
        edges, before = mesh.edges(), len(mesh.vertices)
        lengths = edge_lengths(mesh.vertices, edges)
        # Among equal lengths, a random order lets more collapses go on side by side.
        order = np.argsort(lengths * np.random.default_rng(0).uniform(0.8, 1.2, len(lengths)))
        mesh, new_index = collapse_edges(mesh, edges[order[lengths[order] < _SHORT * length]], before, _SHARP)
        owner, collapsed = new_index[owner], before - len(mesh.vertices)
        # Splitting waits for the collapses, or every sliver of a dense row would be split along its length.
        if collapsed < 0.02 * before:
            long = int(np.sum(edge_lengths(mesh.vertices, mesh.edges()) > _LONG * length))
            if not long:
                break
            mesh = flip_edges(subdivide(mesh, min(long, count)), 3, _SHARP)
    return without_loose_vertices(flip_edges(mesh, sharp=_SHARP), original, owner)


def without_loose_vertices(
    mesh: Mesh, original: Mesh, owner: Int[np.ndarray, " n"]
) -> tuple[Mesh, Int[np.ndarray, " n"]]:
    """A flip flattens a fin of two faces. The originals that its tip stood for go to their neighbours."""
    faces = mesh.faces[has_three_corners(mesh.faces)]
    kept = np.unique(faces)
    if not (has_owner := np.isin(owner, kept)).all():
        owner = owner[nearest_along_edges(original, np.flatnonzero(has_owner))]
    return Mesh(mesh.vertices[kept], np.searchsorted(kept, faces)), np.searchsorted(kept, owner)


def collapse_edges(
    mesh: Mesh, edges: Int[np.ndarray, "e 2"], most: int, sharp: float = np.inf
) -> tuple[Mesh, Int[np.ndarray, " n"]]:
    """Collapses up to `most` of these edges, earlier ones first, keeping the genus and the open boundaries.

    Creases of more than the angle `sharp` stay in place too.

    Returns:
        The new mesh, and its vertex for each old one.
    """
    count, every = len(mesh.vertices), mesh.edges()
    adjacency = sparse.csr_array((np.ones(len(every)), tuple(every.T)), shape=(count, count))
    adjacency, boundary = adjacency + adjacency.T, boundary_sides(mesh.faces)
    twins, normals = twin_sides(mesh.faces), mesh.face_normals()
    lines = np.r_[boundary, sides(mesh.faces)[twins[_angle(*normals[twins.T // 3]) > sharp, 0]]]
    # The firmer end stays: a corner before a point on a line, and that before any other.
    meeting, (a, b) = np.bincount(lines.ravel(), minlength=count), edges.T
    firmness = np.where(meeting == 2, 1, 2 * np.sign(meeting)) + 2 * np.isin(np.arange(count), boundary)
    is_across = (meeting[a] > 0) & (meeting[b] > 0) & ~np.isin(edge_codes(edges), edge_codes(lines))
    is_across |= (meeting[a] > 2) & (meeting[b] > 2)
    # With a further common neighbour, a collapse would pinch the surface.
    common, valence = adjacency[a].multiply(adjacency[b]).sum(axis=1), np.diff(adjacency.indptr)
    is_open = np.isin(edge_codes(edges), edge_codes(boundary))
    a, b = edges[~is_across & (common == 2 - is_open) & (valence[a] + valence[b] > 6 - is_open)].T
    chosen = np.flatnonzero(_apart(a, b, adjacency))[:most]
    a, b = a[chosen], b[chosen]
    vertices, share = mesh.vertices.copy(), (1 + np.sign(firmness[b] - firmness[a]))[:, None] / 2
    vertices[a] = (1 - share) * vertices[a] + share * vertices[b]
    kept = np.ones(count, dtype=bool)
    kept[b] = False
    new_index = np.cumsum(kept) - 1
    new_index[b] = new_index[a]
    faces = new_index[mesh.faces]
    return Mesh(vertices[kept], faces[has_three_corners(faces)]), new_index


def subdivide(mesh: Mesh, max_new_vertices: int) -> Mesh:
    """Splits every edge, or only the longest if there are too many. The old vertices come first."""
    edges = mesh.edges()
    edges = edges[np.sort(np.argsort(-edge_lengths(mesh.vertices, edges), kind="stable")[:max_new_vertices])]
    codes = edge_codes(edges)

    def midpoints(faces: np.ndarray) -> np.ndarray:
        wanted = edge_codes(sides(faces))
        place = np.searchsorted(codes, wanted) % len(codes)
        return np.where(codes[place] == wanted, place + len(mesh.vertices), -1).reshape(-1, 3)

    middle = midpoints(mesh.faces)
    all_split = (middle >= 0).all(axis=1)
    quarters = np.hstack([mesh.faces, middle])[all_split][:, _QUARTERS].reshape(-1, 3)
    faces = mesh.faces[~all_split]
    for _ in range(2):
        middle = midpoints(faces)
        rows = np.flatnonzero((middle >= 0).any(axis=1))
        side = middle[rows].argmax(axis=1)
        start, end, apex = (faces[rows, (side + step) % 3] for step in range(3))
        halves = np.stack([start, middle[rows, side], apex, middle[rows, side], end, apex], axis=1)
        faces = np.concatenate([np.delete(faces, rows, axis=0), halves.reshape(-1, 3)])
    vertices = np.concatenate([mesh.vertices, mesh.vertices[edges].mean(axis=1)])
    return Mesh(vertices, np.concatenate([quarters, faces]))


def flip_edges(mesh: Mesh, rounds: int = 12, sharp: float = np.inf) -> Mesh:
    """Flips edges that have a negative cotangent weight or a fold, unless that makes a new crease.

    Creases of more than the angle `sharp` stay.
    """
    vertices, faces = mesh.vertices, mesh.faces.copy()
    for _ in range(rounds):
        twins = twin_sides(faces)
        (left, right), (left_side, right_side) = np.divmod(twins.T, 3)
        a, b, c = (faces[left, (left_side + step) % 3] for step in range(3))
        d = faces[right, (right_side + 2) % 3]
        pa, pb, pc, pd = vertices[[a, b, c, d], :]
        excess = _angle(pa - pc, pb - pc) + _angle(pa - pd, pb - pd) - np.pi
        crease = _angle(np.cross(pb - pa, pc - pa), np.cross(pd - pa, pb - pa))
        new_crease = _angle(np.cross(pa - pc, pd - pc), np.cross(pd - pc, pb - pc))
        gain = np.where(
            crease > 2.5, crease - new_crease - 0.5, np.where(new_crease < crease + 0.5, excess, 0)
        )
        new_edges = edge_codes(np.stack([c, d], axis=1))
        allowed = (faces[right, right_side] == b) & ~np.isin(new_edges, edge_codes(sides(faces)))
        allowed &= (crease < sharp) | (crease > 2.5)
        wanted = np.flatnonzero((gain > 1e-6) & allowed & ((new_crease < 2.5) | (crease > 2.5)))
        if len(wanted) == 0:
            break
        # A face takes part in its best flip only, and an edge is made once.
        wanted = wanted[lowest_in_groups(new_edges[wanted], -gain[wanted])]
        winners = lowest_in_groups(np.r_[left[wanted], right[wanted]], -np.tile(gain[wanted], 2)) % len(
            wanted
        )
        chosen = wanted[np.bincount(winners, minlength=len(wanted)) == 2]
        faces[left[chosen]] = np.stack([c, a, d], axis=1)[chosen]
        faces[right[chosen]] = np.stack([d, b, c], axis=1)[chosen]
    return Mesh(vertices, faces)


def _angle(first: Float[np.ndarray, "e 3"], second: Float[np.ndarray, "e 3"]) -> Float[np.ndarray, " e"]:
    return np.arctan2(np.linalg.norm(np.cross(first, second), axis=1), np.vecdot(first, second))


def _apart(
    a: Int[np.ndarray, " e"], b: Int[np.ndarray, " e"], adjacency: sparse.csr_array
) -> Bool[np.ndarray, " e"]:
    """Picks edges (a, b), earlier ones first, of which no two touch or have adjacent ends."""
    count = adjacency.shape[0]
    chosen = np.zeros(len(a), dtype=bool)
    waiting = np.arange(len(a))
    while len(waiting):
        first = np.full(count, len(a))
        np.minimum.at(first, a[waiting], waiting)
        np.minimum.at(first, b[waiting], waiting)
        first_nearby = np.minimum.reduceat(first[adjacency.indices], adjacency.indptr[:-1])
        winners = waiting[np.minimum(first_nearby[a[waiting]], first_nearby[b[waiting]]) == waiting]
        chosen[winners] = True
        taken = np.zeros(count)
        taken[a[winners]] = taken[b[winners]] = 1
        blocked = adjacency @ taken > 0
        waiting = waiting[~(blocked[a[waiting]] | blocked[b[waiting]])]
    return chosen
