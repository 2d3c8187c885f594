"""A surface through a cloud's points, by an advancing front (Cohen-Steiner and Da 2004).

The surface grows over triangles of the points' Delaunay tetrahedra, the smallest and least bent first. It
stays an oriented manifold throughout, and closes each limb before it would cross to one nearby.
"""

import heapq
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.topology import edge_codes, edge_lengths, sides

# No side is longer than this many times the distance from its corners to their `_NEIGHBOURS`-th neighbours.
_LONGEST_SIDE, _NEIGHBOURS = 2.5, 8
# Cosines of the bend between two faces: up to the first it counts as flat, and beyond the second as a fold.
_FLAT, _FOLD = np.cos(np.radians([30, 150])).tolist()


def triangulate(points: Float[np.ndarray, "n 3"]) -> Int[np.ndarray, "f 3"]:
    """Faces, wound alike within each piece. Wide gaps stay open, and stray points are in no face."""
    from scipy.spatial import KDTree

    points = points - points.mean(axis=0)
    distances, neighbours = KDTree(points).query(points, _NEIGHBOURS + 1)
    unit = np.median(distances[:, -1])
    # Points on a grid or a plane have no single set of tetrahedra until they are shaken.
    points = points / unit + 1e-4 * np.random.default_rng(0).normal(size=points.shape)
    triangles, radii = _candidates(points, distances[:, -1] / unit)
    normals = Mesh(points, triangles).face_normals()
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)

    # A piece starts where the points around a triangle lie closest to its plane.
    around = points[neighbours[triangles[:, 0]]] - points[triangles[:, :1]]
    roughness = np.abs(np.vecdot(around, normals[:, None])).max(axis=1) / distances[triangles[:, 0], -1]
    front = _Front(len(points), triangles, normals, radii)
    for seed in np.argsort(roughness * radii).tolist():
        front.grow_from(seed)
    return np.array(front.faces, np.int64).reshape(-1, 3)


def _candidates(
    points: Float[np.ndarray, "n 3"], spacing: Float[np.ndarray, " n"]
) -> tuple[Int[np.ndarray, "t 3"], Float[np.ndarray, " t"]]:
    """The short Delaunay triangles, and the ascending radii of the smallest empty balls through them."""
    from scipy.spatial import Delaunay

    tetrahedra = Delaunay(points)
    corners, across = tetrahedra.simplices.astype(np.int64), tetrahedra.neighbors
    cell, tip = np.nonzero(across < np.arange(len(corners))[:, None])
    triangles = corners[cell[:, None], (tip[:, None] + [1, 2, 3]) % 4]
    longest = edge_lengths(points, sides(triangles)).reshape(-1, 3).max(axis=1)
    short = longest < _LONGEST_SIDE * np.median(spacing[triangles], axis=1)
    triangles, cell, tip = triangles[short], cell[short], tip[short]
    near, other = corners[cell, tip], across[cell, tip]
    far = np.where(other < 0, near, corners[other].sum(axis=1) - triangles.sum(axis=1))

    origin = points[triangles[:, 0]]
    u, v = points[triangles[:, 1]] - origin, points[triangles[:, 2]] - origin
    normal = np.cross(u, v)
    area = np.linalg.norm(normal, axis=1, keepdims=True)
    centre = np.cross(np.vecdot(u, u)[:, None] * v - np.vecdot(v, v)[:, None] * u, normal) / (2 * area**2)
    squared = np.vecdot(centre, centre)
    # A tip inside the ball around the triangle's circle pushes that ball's centre off the plane.
    tips = points[[near, far], :] - origin - centre
    push = (squared - np.vecdot(tips, tips)) / (2 * np.abs(np.vecdot(tips, normal / area)) + 1e-12)
    radii = np.sqrt(squared + push.max(axis=0).clip(min=0) ** 2)
    order = np.argsort(radii)
    return triangles[order], radii[order]


_Vector = tuple[float, float, float]
# A rank, the boundary edge's start and end, the new corner, and the new face's normal.
_Step = tuple[float, int, int, int, _Vector]


class _Front:
    """The growing surface. Its boundary passes each vertex at most once, as the faces' sides run."""

    def __init__(
        self,
        count: int,
        triangles: Int[np.ndarray, "t 3"],
        normals: Float[np.ndarray, "t 3"],
        radii: Float[np.ndarray, " t"],
    ) -> None:
        self.faces: list[tuple[int, int, int]] = []
        self._triangles, self._normals, self._radii = triangles.tolist(), normals.tolist(), radii.tolist()
        codes = edge_codes(sides(triangles))
        order = np.argsort(codes, kind="stable")
        edges, first = np.unique(codes[order], return_index=True)
        spans = map(slice, first.tolist(), [*first[1:].tolist(), None])
        self._span, self._sides = dict(zip(edges.tolist(), spans, strict=True)), order.tolist()
        self._used = [False] * count
        self._next: dict[int, int] = {}
        self._previous: dict[int, int] = {}
        # By each side of the surface, its face's normal.
        self._normal_at: dict[tuple[int, int], _Vector] = {}
        self._queue: list[_Step] = []

    def grow_from(self, seed: int) -> None:
        a, b, c = self._triangles[seed]
        if self._used[a] or self._used[b] or self._used[c]:
            return
        self._add((a, b, c, self._normals[seed]))
        self._offer(a, b, c)
        while self._queue:
            before = len(self.faces)
            while self._queue:
                self._take(heapq.heappop(self._queue))
            # What was refused may fit now that the boundary has moved.
            if len(self.faces) > before:
                self._offer(*self._next)

    def _take(self, step: _Step) -> None:
        _, a, b, c, normal = step
        if self._next.get(a) != b:
            return
        if not self._fits(a, b, c):
            self._offer(a)
        elif not self._used[c] or c in (self._next[b], self._previous[a]):
            self._add((b, a, c, normal))
            self._offer(a, c)
        else:
            # This face would touch the boundary at one corner, so a second must close the gap beside it.
            before, after = self._previous[c], self._next[c]
            seconds = [s for s in self._steps(c) if s[3] == a] + [s for s in self._steps(before) if s[3] == b]
            if seconds:
                rank, start, end, tip, second_normal = min(seconds)
                if self._queue and rank > max(step[0], self._queue[0][0]):
                    heapq.heappush(self._queue, (rank, *step[1:]))
                    return
                self._add((b, a, c, normal), (end, start, tip, second_normal))
                self._offer(a, c, before, after)

    def _fits(self, a: int, b: int, c: int) -> bool:
        if self._used[c] and c not in self._next:
            return False
        return (a, c) not in self._normal_at and (c, b) not in self._normal_at

    def _steps(self, a: int) -> Iterator[_Step]:
        """The faces that could go on the boundary edge from `a`, the smallest first."""
        b = self._next[a]
        x, y, z = self._normal_at[a, b]
        for side in self._sides[self._span[a << 32 | b if a < b else b << 32 | a]]:
            triangle, corner = divmod(side, 3)
            c = self._triangles[triangle][corner - 1]
            if self._fits(a, b, c):
                i, j, k = self._normals[triangle]
                if self._triangles[triangle][corner] == a:
                    i, j, k = -i, -j, -k
                cosine = x * i + y * j + z * k
                if cosine > _FOLD:
                    yield -1 / self._radii[triangle] if cosine > _FLAT else 1 - cosine, a, b, c, (i, j, k)

    def _offer(self, *starts: int) -> None:
        for a in starts:
            if a in self._next and (step := next(self._steps(a), None)):
                heapq.heappush(self._queue, step)

    def _add(self, *faces: tuple[int, int, int, _Vector]) -> None:
        new = []
        for a, b, c, normal in faces:
            self.faces.append((a, b, c))
            for side in ((a, b), (b, c), (c, a)):
                self._normal_at[side], self._used[side[0]] = normal, True
                new.append(side)
        for a, b in new:
            if self._next.get(b) == a:
                del self._next[b], self._previous[a]
        for a, b in new:
            if (b, a) not in self._normal_at:
                self._next[a], self._previous[b] = b, a
