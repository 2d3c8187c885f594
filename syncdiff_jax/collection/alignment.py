"""Training shapes turned one way, or placed on one template, by matching them without labels."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int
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
from syncdiff_jax.encoder.host import unit_length
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.operators import compute_operators
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.registration.rigid import best_similarity
from syncdiff_jax.runtime import in_threads, progress

T = TypeVar("T")

# The highest eigenfunction of a code is damped by e to this power, so that the kernel hardly rings.
_CODE_DECAY = 1.5

_log = logging.getLogger(__name__)


def aligned(shapes: Sequence[Prepared]) -> tuple[Prepared, ...]:
    """Each turned to lie like the first, by a whole match. A rigid fit alone often swaps an animal's ends."""

    def turned(shape: Prepared) -> Prepared:
        net, route = shape.levels.coarse, direct_route(shape, shapes[0], may_mirror=False)
        return shape.turned(best_similarity(net.points, route.places, net.mass).rotation)

    return tuple(progress(in_threads(turned, shapes), desc="aligning", total=len(shapes), unit="mesh"))


def with_origins(shapes: Sequence[Prepared], code_size: int = 0) -> tuple[Prepared, ...]:
    """Training shapes of one hand, each with its vertices' places on a central one, and their `codes`.

    A generated shape has the file of the one that it was made from, and takes its places from that.
    """
    given = [shape for shape in shapes if shape.origins is None]
    template, found = _on_template(given)
    placed = dict(zip(given, found, strict=True))
    by_name = {shape.name: shape for shape in placed.values()}

    def inherited(shape: Prepared) -> Prepared:
        parent = by_name[shape.name]
        assert parent.origins is not None
        origins = parent.origins[KDTree(parent.operators.vertices).query(shape.origins)[1]]
        return replace(shape.mirrored if parent.is_reflected else shape, origins=origins)

    shapes = tuple(placed.get(shape) or inherited(shape) for shape in shapes)
    return with_codes(shapes, template, code_size) if code_size else shapes


def with_codes(shapes: Sequence[Prepared], template: Prepared, size: int) -> tuple[Prepared, ...]:
    """Each place's code is a unit vector, and the inner product of two is the template's heat kernel.

    So codes are alike as far as their places are near along the surface. An origin in doubt has zeros.
    """
    try:
        operators = compute_operators(template.operators.mesh, size)
    except ValueError as error:
        raise InputError(f"{template.name}: {error}; lower model.features") from error
    spectrum = operators.eigenvalues / operators.eigenvalues[-1]
    table = unit_length(operators.basis * np.exp(-_CODE_DECAY * spectrum))
    tree = KDTree(template.operators.vertices)

    def codes(origins: Float[np.ndarray, "n 3"], rows: Int[np.ndarray, " m"]) -> Float[np.ndarray, "m d"]:
        places = origins[rows]
        return np.isfinite(places[:, :1]) * table[tree.query(np.nan_to_num(places, posinf=0))[1]]

    return tuple(replace(s, codes=partial(codes, s.origins)) for s in shapes if s.origins is not None)


def _on_template(shapes: Sequence[Prepared]) -> tuple[Prepared, list[Prepared]]:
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
    return template, each("registering", placed)
