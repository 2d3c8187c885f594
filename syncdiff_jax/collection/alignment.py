"""Training shapes turned one way, or placed on one template, by matching them without labels."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy.spatial import KDTree

from syncdiff_jax.collection.cycles import (
    Helper,
    agreed_route,
    choose_helpers,
    direct_route,
    most_central,
    registration_of,
    signature,
)
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.registration.rigid import best_similarity
from syncdiff_jax.runtime import in_threads, progress

T = TypeVar("T")

_log = logging.getLogger(__name__)


def aligned(shapes: Sequence[Prepared]) -> tuple[Prepared, ...]:
    """Each turned to lie like the first, by a whole match. A rigid fit alone often swaps an animal's ends."""

    def turned(shape: Prepared) -> Prepared:
        net, route = shape.levels.coarse, direct_route(shape, shapes[0], may_mirror=False)
        return shape.turned(best_similarity(net.points, route.places, net.mass).rotation)

    return tuple(progress(in_threads(turned, shapes), desc="aligning", total=len(shapes), unit="mesh"))


def with_origins(shapes: Sequence[Prepared]) -> tuple[Prepared, ...]:
    """Training shapes of one hand, each with its vertices' places on a central one.

    A generated shape has the file of the one that it was made from, and takes its places from that.
    """
    given = [shape for shape in shapes if shape.origins is None]
    placed = dict(zip(given, _on_template(given), strict=True))
    by_name = {shape.name: shape for shape in placed.values()}

    def inherited(shape: Prepared) -> Prepared:
        parent = by_name[shape.name]
        assert parent.origins is not None
        origins = parent.origins[KDTree(parent.operators.vertices).query(shape.origins)[1]]
        return replace(shape.mirrored if parent.is_reflected else shape, origins=origins)

    return tuple(placed.get(shape) or inherited(shape) for shape in shapes)


def _on_template(shapes: Sequence[Prepared]) -> list[Prepared]:
    signatures = np.array(list(in_threads(signature, shapes)))
    template = shapes[most_central(signatures)]

    def each(label: str, work: Callable[[int], T]) -> list[T]:
        return list(
            progress(in_threads(work, range(len(shapes))), desc=label, total=len(shapes), unit="mesh")
        )

    def placed(index: int) -> Prepared:
        shape, others = shapes[index], [Helper("", shapes[i], direct[i]) for i in helpers[index]]
        route = agreed_route(shape, direct[index], others, may_mirror=True)
        if route.warning:
            _log.warning("%s: training has no map to start it from; %s", shape.name, route.warning)
            return replace(shape, origins=np.full((shape.size, 3), np.inf, np.float32))
        origins = registration_of(template, shape, route)[1].on_y.blend(template.operators.vertices)
        return replace(shape.mirrored if route.mirrored else shape, origins=origins.astype(np.float32))

    direct = each("matching", lambda index: direct_route(template, shapes[index], may_mirror=True))
    helpers = choose_helpers(template, direct, signatures)
    return each("registering", placed)
