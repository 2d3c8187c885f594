"""Repair, preprocess, encode and match; then lift the maps back to the files' own vertices."""

import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from syncdiff_jax.choices import MAX_VERTICES
from syncdiff_jax.encoder.weights import Weights
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.map_measures import mirrored_share, vertex_confidence
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.geometry.operators import EIGENPAIRS, surface_area
from syncdiff_jax.geometry.prepared import Spectrum, prepare
from syncdiff_jax.matching.learned import initial_weights, learned_maps
from syncdiff_jax.matching.options import Options
from syncdiff_jax.matching.result import Input, Match
from syncdiff_jax.mesh import as_mesh
from syncdiff_jax.mesh.surface import clean_surface
from syncdiff_jax.runtime import in_threads

# Only a point cloud can be this small, since meshes are subdivided.
_FEWEST_POINTS = 30
# A part may seem a little larger than its whole, as poses stretch the surface.
_LARGEST_PART, _SMALLEST_PART = 1.2, 0.02
_MEMORY_GB = 1.0

_log = logging.getLogger(__name__)


def match(
    source: Any,
    target: Any,
    *,
    weights: str | Path | Weights | None = None,
    adapt: bool = False,
    fit: bool = False,
    partial: bool = False,
    source_unit: float = 1.0,
    refine: str | None = None,
    max_vertices: int = MAX_VERTICES,
    seed: int = 0,
) -> Match:
    """Finds a vertex of `target` for each vertex of `source`, and the reverse.

    Args:
        source, target: paths, trimesh objects or `(vertices, faces)`. Without faces, point clouds.
        weights: shipped weights by name, a run's folder, a weights file or a URSSM `.pth` file.
            By default `partial` for a partial source; otherwise `humans`, or none with `fit`.
        adapt: take a few exact training steps on this pair first.
        fit: train on this pair first.
        partial: `source` is only a part of the shape that `target` shows whole.
        source_unit: the length of `source`'s unit in `target`'s. It matters only with `partial`.
        refine: `none`, `spectral`, `zoomout` or `diffusion`, in place of the default.
        max_vertices: larger meshes are simplified, and the map is lifted back to every vertex.

    Raises:
        InputError: a mesh or an option cannot be used.
    """
    options = Options(weights, adapt, fit, partial, source_unit, refine, max_vertices, seed)
    return next(match_each(source, [target], options))


def match_each(source: Any, targets: Sequence[Any], options: Options) -> Iterator[Match]:
    """Every input is read before any is matched, so that a faulty one is reported at once."""
    given = [(source, "source"), *((target, "target") for target in targets)]
    for item, role in given[2:]:
        as_mesh(item, role)
    meshes = [as_mesh(*item) for item in given[:2]]
    weights, prepared = initial_weights(options), _prepare(source, meshes[0], "source", options)
    for index, target in enumerate(targets):
        mesh = as_mesh(target, "target") if index else meshes[1]
        with threadpool_limits(1):
            result = _match_pair(prepared, _prepare(target, mesh, "target", options), weights, options)
        yield result


def _prepare(given: Any, mesh: Any, role: str, options: Options) -> Input:
    path = Path(given) if isinstance(given, str | os.PathLike) else None
    surface = clean_surface(mesh, str(path or role), options.max_vertices)
    if (count := len(surface.mesh.vertices)) < _FEWEST_POINTS:
        raise InputError(f"{path or role}: a point cloud needs {_FEWEST_POINTS} points, and this has {count}")
    if surface.summary:
        _log.info("%s: %s", path or role, surface.summary)
    return Input(path.name if path else role, path, surface)


def _match_pair(source: Input, target: Input, weights: Weights, options: Options) -> Match:
    # The target is X and the source is Y, so that a partial source is the paper's partial shape.
    eigenpairs = min(EIGENPAIRS, *(len(side.surface.mesh.vertices) // 3 for side in (source, target)))
    area, memory = (
        _whole_area(source, target, options.source_unit) if options.partial else None,
        Memory(_MEMORY_GB),
    )
    pair = [
        prepare(
            str(side.path or side.name), side.surface, Spectrum(eigenpairs, whole, weights.seam_angle), memory
        )
        for side, whole in ((target, None), (source, area))
    ]
    x, y = in_threads(lambda shape: shape.operators, pair)
    y_to_x, x_to_y = learned_maps(weights, pair[0], pair[1], options)

    confidence, mirrored = vertex_confidence(x, y, y_to_x, x_to_y), mirrored_share(x, y, y_to_x)
    quality = float(np.average(confidence, weights=y.mass)) * (1 - mirrored)
    return Match(
        source_to_target=source.surface.lift(y_to_x, target.surface),
        target_to_source=target.surface.lift(x_to_y, source.surface),
        confidence=source.surface.spread(confidence).astype(np.float32),
        functional_map=(y.mass[:, None] * y.basis).T @ x.basis[y_to_x],
        quality=quality,
        warning=_warning(quality, mirrored, (source, target), options),
        _source=source,
        _target=target,
        _bases=(y.basis, x.basis),
    )


def _whole_area(source: Input, target: Input, source_unit: float) -> float:
    """The target's area in the source's units."""
    whole = surface_area(target.surface.mesh) / source_unit**2
    share = surface_area(source.surface.mesh) / whole
    if not _SMALLEST_PART <= share <= _LARGEST_PART:
        raise InputError(
            f"{source.path or source.name}: has {share:.3g} times the area of "
            f"{target.path or target.name}, so it cannot be a part of it. Give the part first; "
            "if the units differ, say so with --source-unit"
        )
    return whole


# Good maps between different people score above this, and failed ones below; see `docs/matching.md`.
_POOR_QUALITY = 0.85


def _warning(quality: float, mirrored: float, inputs: tuple[Input, Input], options: Options) -> str | None:
    if quality >= _POOR_QUALITY:
        return None
    ideas = []
    if not options.fit:
        ideas += [] if options.adapt else ["--adapt, if the shapes are of the kind that the weights know"]
        ideas.append("--weights animals, for four-legged animals; --fit, for any other kind")
    else:
        ideas += [
            "--fit --weights humans, if the shapes are like people",
            "`syncdiff train --config folder` on more shapes of this kind",
        ]
    if not options.partial:
        ideas.append("--partial, if the source is only a part")
    if any("separate component" in side.surface.summary for side in inputs):
        ideas.append("joining or removing the separate components")
    fault = "mirrored" if mirrored > 0.5 else "bad"
    return f"the map is probably {fault}. Try {'; '.join(ideas)}"
