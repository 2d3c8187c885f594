"""Removing faces without area while keeping the surface closed around them."""

import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.topology import (
    edge_codes,
    edge_lengths,
    faces_per_side,
    merge_linked,
    sides,
    without_folds,
)

# Heights and lengths as shares of a face's longest side. Three points on a line stay within the first
# after rounding to float32, and it bounds every cotangent that remains by about its inverse.
_SLIVER_HEIGHT = 1e-4
_NEEDLE_BASE = 1e-3
_MAX_ROUNDS = 40


def remove_slivers(
    vertices: Float[np.ndarray, "n 3"], faces: Int[np.ndarray, "f 3"]
) -> tuple[Int[np.ndarray, "kept 3"], Int[np.ndarray, " n"], int]:
    """The new faces, the vertex that each vertex became, and how many slivers there were.

    A needle's short side is collapsed. A cap, whose tip lies on its long side, is dropped, and the faces
    across that side are split at the tip.
    """
    merged = np.arange(len(vertices))
    lengths, sliver = _measure(vertices, faces)
    if not sliver.any():
        return faces, merged, 0
    found = int(sliver.sum())
    for _ in range(_MAX_ROUNDS):
        # Every face that this round changes has a corner of one of its slivers.
        is_corner = np.zeros(len(vertices), bool)
        is_corner[faces[sliver]] = True
        needle = sliver.copy()
        needle[sliver] = lengths[sliver].min(axis=1) <= _NEEDLE_BASE * lengths[sliver].max(axis=1)
        if needle.any():
            bases = sides(faces[needle])[3 * np.arange(needle.sum()) + lengths[needle].argmin(axis=1)]
            collapse = merge_linked(len(vertices), bases)
            faces, merged = collapse[faces], collapse[merged]
        else:
            near = is_corner[faces].any(axis=1)
            faces = np.concatenate([faces[~near], _split_at_caps(faces[near], lengths[near], sliver[near])])
        faces = without_folds(faces)
        near = is_corner[faces].any(axis=1)
        lengths, sliver = np.zeros(faces.shape), np.zeros(len(faces), bool)
        lengths[near], sliver[near] = _measure(vertices, faces[near])
        if not sliver.any():
            break
    return faces[~sliver], merged, found


def _measure(
    vertices: Float[np.ndarray, "n 3"], faces: Int[np.ndarray, "f 3"]
) -> tuple[np.ndarray, np.ndarray]:
    lengths = edge_lengths(vertices, sides(faces)).reshape(-1, 3)
    return lengths, 2 * Mesh(vertices, faces).face_areas() <= _SLIVER_HEIGHT * lengths.max(axis=1) ** 2


def _split_at_caps(
    faces: Int[np.ndarray, "f 3"], lengths: np.ndarray, cap: np.ndarray
) -> Int[np.ndarray, "g 3"]:
    """Removes as many caps as can go without two of them changing the same face."""
    caps = np.flatnonzero(cap)
    long_side = lengths[caps].argmax(axis=1)
    # A cap that hangs from the surface by its long side closes nothing.
    hanging = (faces_per_side(faces).reshape(-1, 3)[caps] == 1).sum(axis=1) >= 2
    if hanging.any():
        return np.delete(faces, caps[hanging], axis=0)
    codes = edge_codes(sides(faces))
    order = np.argsort(-lengths[caps, long_side], kind="stable")
    caps, long_side = caps[order], long_side[order]
    # Each long side belongs to its first cap, and each face to the longest such side that it has.
    cap_codes, rank = np.unique(codes[3 * caps + long_side], return_index=True)
    touched = np.flatnonzero(np.isin(codes, cap_codes))
    claim = rank[np.searchsorted(cap_codes, codes[touched])]
    best_claim = np.full(len(faces), len(caps))
    np.minimum.at(best_claim, touched // 3, claim)
    free = ~np.isin(claim, claim[best_claim[touched // 3] != claim])
    touched, claim = touched[free], claim[free]
    across = touched // 3 != caps[claim]
    tips = faces[caps, (long_side + 2) % 3][claim[across]]
    face, side = np.divmod(touched[across], 3)
    start, end, apex = (faces[face, (side + step) % 3] for step in range(3))
    halves = [np.stack([start, tips, apex], axis=1), np.stack([tips, end, apex], axis=1)]
    return np.concatenate([np.delete(faces, touched // 3, axis=0), *halves])
