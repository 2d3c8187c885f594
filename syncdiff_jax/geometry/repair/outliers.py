"""Finding the points of a cloud that lie on no surface."""

import numpy as np
from jaxtyping import Bool, Float

from syncdiff_jax.geometry.groups import in_blocks

_NEIGHBOURS = 10
# A point is linked to a neighbour if it lies within this many times that neighbour's own neighbourhood.
_REACH = 1.25
# A group of linked points is stray under this share of the largest group's, or if it is this much sparser.
_STRAY_POINTS, _SPARSER = 0.02, 5.0
# Beyond this share, the cloud is of a kind that the test does not suit, such as far-apart scan lines.
_MOST_OUTLIERS = 0.3


def find_outliers(points: Float[np.ndarray, "n 3"]) -> Bool[np.ndarray, " n"]:
    """An outlier's neighbours do not count it among theirs. This holds however the density varies."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    count = len(points)
    if count <= 3 * _NEIGHBOURS:
        return np.zeros(count, bool)
    tree = KDTree(points)
    distances, links = np.empty((count, _NEIGHBOURS)), np.empty((count, _NEIGHBOURS), np.int32)
    for block in in_blocks(count):
        rows = tree.indices[block]
        distances[rows], links[rows] = tree.query(points[rows], range(2, _NEIGHBOURS + 2))
    radius = distances[:, -1]
    links = np.where(distances <= _REACH * radius[links], links, np.arange(count, dtype=np.int32)[:, None])
    graph = csr_matrix((distances.ravel(), links.ravel(), np.arange(count + 1) * _NEIGHBOURS), (count, count))
    group = connected_components(graph, directed=False)[1]

    sizes = np.bincount(group)
    spacing = np.exp(np.bincount(group, np.log(np.maximum(radius, 1e-300))) / sizes)
    stray = ((sizes < _STRAY_POINTS * sizes.max()) | (spacing > _SPARSER * spacing[sizes.argmax()]))[group]
    return stray & (stray.mean() <= _MOST_OUTLIERS)
