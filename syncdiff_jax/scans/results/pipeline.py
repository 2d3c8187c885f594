"""Repair, preprocess, encode and match; then lift the maps back to the files' own vertices."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from syncdiff_jax.choices import MAX_VERTICES
from syncdiff_jax.encoder.weights import Weights
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import as_mesh, load_mesh_file
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.geometry.operators import EIGENPAIRS, ENCODER_EIGENPAIRS, surface_area
from syncdiff_jax.geometry.prepared import Spectrum, prepare
from syncdiff_jax.geometry.surface_points import SurfacePoints, points_near
from syncdiff_jax.io.meshes.volumes import Label
from syncdiff_jax.runtime import in_threads
from syncdiff_jax.scans.matching.learned import named_weights
from syncdiff_jax.scans.matching.options import Options
from syncdiff_jax.scans.matching.problem import SIDES, Problem
from syncdiff_jax.scans.matching.registration.non_rigid_icp import Anchors
from syncdiff_jax.scans.matching.solving import solve
from syncdiff_jax.scans.results.inputs import Input, read_input
from syncdiff_jax.scans.results.landmarks import Placed, pair_landmarks, place_landmarks, two_sets
from syncdiff_jax.scans.results.lifting import lifted
from syncdiff_jax.scans.results.result import Match

# A part may seem a little larger than its whole, as poses stretch the surface.
_LARGEST_PART, _SMALLEST_PART = 1.2, 0.02
_MEMORY_GB = 1.0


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
    landmarks: Any = None,
    mirror: str = "auto",
    label: Label = None,
    accept: bool = False,
) -> Match:
    """Finds where each vertex of `source` belongs on `target`, and the reverse.

    Args:
        source: a path, a trimesh object or `(vertices, faces)`. Without faces, it is a point cloud.
        target: the other shape, given likewise.
        weights: shipped weights by name, a run's folder, a weights file or a URSSM `.pth` file.
            Without it, `adapt` or `fit`, many candidates are tried, and the best score wins.
        adapt: take a few exact training steps on this pair first.
        fit: train on this pair first.
        partial: `source` is only a part of the shape that `target` shows whole.
        source_unit: the length of `source`'s unit in `target`'s. It helps to match incomplete shapes.
        refine: `none`, `spectral`, `zoomout` or `diffusion`, in place of the default.
        max_vertices: larger meshes are simplified, and the map is lifted back to every vertex.
        landmarks: three or more on the source, and on the target: files, points or vertex indices.
            Or one file or array whose rows pair a vertex of the source with one of the target.
        mirror: `auto` reflects the source on clear evidence, as for a left and a right bone; `no`; `yes`.
        label: which label of a segmentation's file is meant: a value, a segment's name, or `all`.
        accept: `Match.save` writes every file even if the map is doubtful.

    Raises:
        InputError: a mesh or an option cannot be used.
    """
    options = Options(weights, adapt, fit, partial, source_unit, refine, max_vertices, seed, mirror)
    return replace(next(match_each(source, [target], options, landmarks, label)), accepted=accept)


def match_each(
    source: Any, targets: Sequence[Any], options: Options, landmarks: Any = None, label: Label = None
) -> Iterator[Match]:
    """Every input is read before any is matched, so that a faulty one is reported at once."""
    if landmarks is not None:
        if len(targets) != 1:
            raise InputError("landmarks come as two sets, one on the source and one on a single target")
        landmarks = two_sets(landmarks)
    for target in targets[1:]:
        load_mesh_file(target, label) if isinstance(target, str | os.PathLike) else as_mesh(target, "target")
    weights, memory = named_weights(options), Memory(_MEMORY_GB)
    given = (source, "source"), (targets[0], "target")
    own, first = in_threads(lambda item: read_input(*item, options.max_vertices, label), given)
    for index, target in enumerate(targets):
        other = read_input(target, "target", options.max_vertices, label) if index else first
        with threadpool_limits(1):
            placed = _placed(landmarks, own, other) if landmarks is not None else None
            problem = _problem_of(own, other, options, memory, placed)
            solution = solve(problem, weights, options)
            result = naming_pieces(lifted(own, other, solution))
        if result.warning:
            result = replace(result, warning=f"{result.warning}. {solution.outcome.advice}")
        yield replace(result, landmarks=(placed[0].landmarks, placed[1].landmarks)) if placed else result


def match_inputs(
    source: Input, target: Input, options: Options, placed: tuple[Placed, Placed] | None = None
) -> Match:
    """For meshes and landmarks that are read already. Its warning names none of `match`'s flags."""
    problem = _problem_of(source, target, options, Memory(_MEMORY_GB), placed)
    return naming_pieces(lifted(source, target, solve(problem, named_weights(options), options)))


def naming_pieces(result: Match) -> Match:
    """Pieces that only one mesh has are the likeliest cause of a doubtful map."""
    if not result.warning:
        return result
    fewer, more = sorted((result.source, result.target), key=lambda side: len(side.surface.pieces))
    if len(more.surface.pieces) == len(fewer.surface.pieces):
        return result
    cause = (
        f"{more.name} has {len(more.surface.pieces)} separate pieces and {fewer.name} has "
        f"{len(fewer.surface.pieces)}, which may be the cause: "
        "remove any component that is not the specimen, such as a stand"
    )
    return replace(result, warning=f"{result.warning}; {cause}")


def _problem_of(
    source: Input,
    target: Input,
    options: Options,
    memory: Memory,
    placed: tuple[Placed, Placed] | None = None,
) -> Problem:
    # Only the paper's losses and the spectral refinements gain from more than the encoder reads.
    is_spectral = options.names_an_encoder or options.refine not in (None, "none")
    most = EIGENPAIRS if is_spectral else ENCODER_EIGENPAIRS
    eigenpairs = min(most, *(len(side.surface.mesh.vertices) // 3 for side in (source, target)))
    area = _whole_area(source, target, options.source_unit) if options.partial else None
    x, y = (
        prepare(str(side.path or side.name), side.surface, Spectrum(eigenpairs, whole), memory)
        for side, whole in ((target, None), (source, area))
    )
    anchors = Anchors(_spots(placed[1], target), _spots(placed[0], source)) if placed else None
    scale = 1.0 if options.partial else source.length / target.length * options.source_unit
    return Problem(x, y, options.partial, SIDES[options.mirror], anchors, options.mirror != "auto", scale)


def _placed(landmarks: Sequence[Any], source: Input, target: Input) -> tuple[Placed, Placed]:
    first, second = (
        place_landmarks(given, own.surface.original, own.name, space=own.space, other=other.surface.original)
        for given, own, other in zip(landmarks, (source, target), (target, source), strict=True)
    )
    return pair_landmarks(first, second)


def _spots(placed: Placed, side: Input) -> SurfacePoints:
    surface, points = side.surface, placed.points
    start = surface.from_file[points.nearest_vertices]
    return points_near(surface.mesh, points.blend(surface.original.vertices), start)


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
