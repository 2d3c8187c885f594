"""The triangle mesh."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int


@dataclass(frozen=True, eq=False)
class Mesh:
    """Vertices and 0-based triangles. Without faces it is a point cloud.

    As it comes from a file, a few vertices may be NaN or infinite.

    Attributes:
        is_cap: the faces that only close a cut, where a segmentation leaves its volume.
    """

    vertices: Float[np.ndarray, "n 3"]
    faces: Int[np.ndarray, "f 3"]
    is_cap: Bool[np.ndarray, " f"] | None = None

    @property
    def is_point_cloud(self) -> bool:
        return len(self.faces) == 0

    def face_normals(self) -> Float[np.ndarray, "f 3"]:
        """Each face's normal, twice as long as the face's area."""
        a, b, c = (self.vertices.take(self.faces[:, corner], 0) for corner in range(3))
        return np.cross(b - a, c - a)

    def face_areas(self) -> Float[np.ndarray, " f"]:
        return np.linalg.norm(self.face_normals(), axis=1) / 2

    def edges(self) -> Int[np.ndarray, "e 2"]:
        """Each undirected edge once, with the lower index first."""
        ends = np.sort(self.faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1).astype(np.int64)
        # Sorting is several times quicker than `np.unique`, which hashes.
        codes = np.sort(ends[:, 0] * len(self.vertices) + ends[:, 1])
        codes = codes[np.diff(codes, prepend=-1) > 0]
        return np.stack(np.divmod(codes, len(self.vertices)), axis=1)


def unit(vectors: Float[np.ndarray, "*n d"]) -> Float[np.ndarray, "*n d"]:
    """Each vector at unit length. A zero vector stays zero."""
    return vectors / np.sqrt(np.vecdot(vectors, vectors) + 1e-24)[..., None]
