"""Finding the pieces that others hide from outside, such as cavities and inner shells."""

import numpy as np
from jaxtyping import Bool, Float, Int

from syncdiff_jax.geometry.groups import in_blocks
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.io.meshes.lines import spans

_SAMPLES, _FEWEST_PER_PIECE = 512, 8
# Six lines, so twelve rays, through the corners of an icosahedron. No mesh is aligned with its skewed frames.
_GOLDEN = (1 + 5**0.5) / 2
_LINES = np.array([np.roll([0, sign, _GOLDEN], shift) for sign in (1, -1) for shift in range(3)])
# A point is hidden if no more rays than this escape, which leaves room for holes in the outer surface.
_MOST_ESCAPES = 2
# A piece with this share of all faces is the subject, and what encloses it a room or a backdrop.
_SUBJECT_FACES = 0.95


def enclosed_pieces(mesh: Mesh, piece: Int[np.ndarray, " f"]) -> Bool[np.ndarray, " pieces"]:
    """Marks each piece of which the others hide more than half. Its own faces never hide it."""
    areas, order = mesh.face_areas(), np.argsort(piece, kind="stable")
    piece_area = np.bincount(piece, areas)
    counts = np.full(len(piece_area), max(_SAMPLES // len(piece_area), _FEWEST_PER_PIECE))
    owner = np.repeat(np.arange(len(counts)), counts)
    shares = np.random.default_rng(0).random(len(owner))
    place = np.searchsorted(np.cumsum(areas[order] / piece_area[piece[order]]), owner + shares)
    centred = Mesh(mesh.vertices - mesh.vertices[mesh.faces[0, 0]], mesh.faces)
    samples = centred.vertices[mesh.faces[order[place.clip(max=len(order) - 1)]]].mean(axis=1)

    blocked = sum(_blocked(centred, piece, samples, owner, line).sum(axis=1) for line in _LINES)
    hidden = np.bincount(owner, blocked >= 2 * len(_LINES) - _MOST_ESCAPES) / counts
    # Of two pieces that run through each other, the less hidden one stays.
    return (hidden > max(0.5, hidden.min())) & (np.bincount(piece) < _SUBJECT_FACES * len(piece))


def _blocked(
    mesh: Mesh,
    piece: Int[np.ndarray, " f"],
    samples: Float[np.ndarray, "s 3"],
    owner: Int[np.ndarray, " s"],
    line: Float[np.ndarray, " 3"],
) -> Bool[np.ndarray, "s 2"]:
    """Whether another piece lies behind and ahead of each sample, along the line."""
    frame = np.linalg.qr(np.c_[line, [0.3, 0.7, 0.2], [0.9, 0.1, 0.4]])[0]
    vertices, samples = mesh.vertices @ frame, samples @ frame
    order = np.argsort(samples[:, 1])
    rank = np.searchsorted(samples[order, 1], vertices[:, 1])
    blocked = np.zeros((len(samples), 2), bool)
    for block in in_blocks(len(mesh.faces)):
        # Seen along the line, a face can cover only the samples between its leftmost and rightmost corners.
        ranks = rank[mesh.faces[block].T]
        first, count = ranks.min(axis=0), np.ptp(ranks, axis=0)
        face, sample = block.start + np.repeat(np.arange(len(count)), count), order[spans(first, count)]
        other = piece[face] != owner[sample]
        face, sample = face[other], sample[other]
        depth, x, y = (vertices[mesh.faces[face]] - samples[sample, None]).T
        weights = x[[1, 2, 0]] * y[[2, 0, 1]] - y[[1, 2, 0]] * x[[2, 0, 1]]
        hit = (weights > 0).all(axis=0) | (weights < 0).all(axis=0)
        ahead = (np.abs(weights) * depth).sum(axis=0) > 0
        blocked[sample[hit], ahead[hit].astype(int)] = True
    return blocked
