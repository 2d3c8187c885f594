"""Training shapes rotated one way, or placed on one template, by matching them without labels."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from syncdiff_jax.core.conversion import Conversion
from syncdiff_jax.encoder.weights import Weights
from syncdiff_jax.errors import InputError
from syncdiff_jax.evaluation.inference import Inference
from syncdiff_jax.evaluation.prediction import predict
from syncdiff_jax.extensions.augmented_shapes import origins_of, with_origins
from syncdiff_jax.extensions.orientation import posed
from syncdiff_jax.extensions.registration import registered
from syncdiff_jax.extensions.supervision import template_embedding
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.runtime import in_threads, progress
from syncdiff_jax.scans.matching.options import Options
from syncdiff_jax.scans.matching.problem import Problem
from syncdiff_jax.scans.matching.registration.rigid import best_similarity
from syncdiff_jax.scans.matching.solving import solve
from syncdiff_jax.scans.study.cycles import (
    Neighbour,
    agreed_match,
    choose_neighbours,
    direct_match,
    most_central,
    registration_of,
    signature,
)

T = TypeVar("T")

_log = logging.getLogger(__name__)


def aligned(shapes: Sequence[Prepared]) -> tuple[Prepared, ...]:
    """Each rotated to lie like the first, by a whole match. A rigid fit often swaps an animal's ends."""

    def turned(shape: Prepared) -> Prepared:
        net, found = shape.levels.coarse, direct_match(shape, shapes[0], mirror="no")
        return shape.turned(best_similarity(net.points, found.places, net.mass).rotation)

    return tuple(progress(in_threads(turned, shapes), desc="aligning", total=len(shapes), unit="mesh"))


def on_one_template(
    shapes: Sequence[Prepared], embedding_size: int = 0, teacher: Weights | None = None
) -> tuple[Prepared, ...]:
    """Training shapes of one side, each with its vertices' positions on a central one, and their embedding.

    A generated shape has the file of the one that it was made from, and takes its positions from that.
    With a `teacher`, the positions are on the first shape, and come from its registered maps.
    """
    given = [shape for shape in shapes if origins_of(shape) is None]
    template, found = _as_taught(given, teacher) if teacher else _on_template(given)
    placed = dict(zip(given, found, strict=True))
    by_name = {shape.name: shape for shape in placed.values()}

    def inherited(shape: Prepared) -> Prepared:
        parent = by_name[shape.name]
        origins = parent.extras["origins"](KDTree(parent.operators.vertices).query(origins_of(shape))[1])
        return with_origins(shape.mirrored if parent.is_reflected else shape, origins)

    shapes = tuple(placed.get(shape) or inherited(shape) for shape in shapes)
    return _with_embedding(shapes, template, embedding_size) if embedding_size else shapes


def on_their_wholes(shapes: Sequence[Prepared], pairs: Int[np.ndarray, "pairs 2"]) -> tuple[Prepared, ...]:
    """Each part that came from a file, with its vertices' positions on the X of its pair, unless in doubt."""
    wholes = {shapes[y]: shapes[x] for x, y in pairs if x != y and origins_of(shapes[y]) is None}
    work = in_threads(lambda part: _on_whole(part, wholes[part]), wholes)
    placed = dict(
        zip(wholes, progress(work, desc="registering", total=len(wholes), unit="part"), strict=True)
    )
    if doubtful := sum(origins_of(part) is None for part in placed.values()):
        _log.info("%d of %d parts have no sure map to start training from", doubtful, len(placed))
    return tuple(placed.get(shape, shape) for shape in shapes)


def _with_embedding(shapes: Sequence[Prepared], template: Prepared, size: int) -> tuple[Prepared, ...]:
    try:
        embed = template_embedding(template.operators.mesh, size)
    except ValueError as error:
        raise InputError(f"{template.name}: {error}; lower model.features") from error

    def embedding(shape: Prepared, rows: Int[np.ndarray, " m"]) -> Float[np.ndarray, "m d"]:
        return embed(shape.extras["origins"](rows))

    return tuple(replace(s, extras={**s.extras, "embedding": partial(embedding, s)}) for s in shapes)


def _on_whole(part: Prepared, whole: Prepared) -> Prepared:
    found = solve(Problem(whole, part, is_part=True, sides=(False,), file_scale=1.0), None, Options())
    if found.outcome.warning:
        return part
    return with_origins(part, found.fit.on_x.blend(whole.operators.vertices).astype(np.float32))


def _as_taught(shapes: Sequence[Prepared], teacher: Weights) -> tuple[Prepared, list[Prepared]]:
    seen = [shape.cut_at(teacher.seam_angle) for shape in shapes]
    settings = Inference(Conversion("nearest"), pose=posed)
    found = predict(settings, teacher, seen, [(0, index) for index in range(len(shapes))])

    def placed(index: int) -> Prepared:
        shape, maps = shapes[index], registered(seen[0], seen[index], found[index], "fine")
        origins = shapes[0].operators.vertices[maps.y_to_x]
        return with_origins(shape.mirrored if maps.mirrored else shape, origins)

    work = in_threads(placed, range(len(shapes)))
    return shapes[0], list(progress(work, desc="registering", total=len(shapes), unit="mesh"))


def _on_template(shapes: Sequence[Prepared]) -> tuple[Prepared, list[Prepared]]:
    signatures = np.array(list(in_threads(signature, shapes)))
    template = shapes[most_central(signatures)]

    def each(label: str, work: Callable[[int], T]) -> list[T]:
        return list(
            progress(in_threads(work, range(len(shapes))), desc=label, total=len(shapes), unit="mesh")
        )

    def placed(index: int) -> Prepared:
        shape, others = shapes[index], [Neighbour("", shapes[i], direct[i]) for i in neighbours[index]]
        found = agreed_match(shape, direct[index], others, mirror="auto")
        if found.warning:
            _log.warning("%s: training has no map to start it from; %s", shape.name, found.warning)
            return with_origins(shape, np.full((shape.size, 3), np.inf, np.float32))
        origins = registration_of(template, shape, found)[1].on_y.blend(template.operators.vertices)
        return with_origins(shape.mirrored if found.mirrored else shape, origins.astype(np.float32))

    direct = each("matching", lambda index: direct_match(template, shapes[index], mirror="auto"))
    neighbours = choose_neighbours(template, direct, signatures)
    return template, each("registering", placed)
