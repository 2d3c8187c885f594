"""Training on generated people, supervised by their exact correspondence."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

from syncdiff_jax.core.losses import Objective, Scalar
from syncdiff_jax.core.pair import Pair
from syncdiff_jax.data.batches import with_mirror_images
from syncdiff_jax.data.people.generator import template_name
from syncdiff_jax.data.people.splits import WHOLE_KINDS, kind_of, template_of
from syncdiff_jax.extensions.supervision import template_embedding
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.training.data_sets import Data


def labelled(data: Data, features: int) -> Data:
    """With mirror images, and the extras that `supervision` reads.

    A body's mirror image has the labels of the other side. A hand's keeps its own, so that the thumb of a
    left hand matches that of a right one, and the map shows that one is reflected.
    """
    entries, embeddings = data.split.entries * 2, dict[str, Callable[..., np.ndarray]]()
    shapes, pairs = with_mirror_images(data.shapes, data.split.pairs)

    def with_labels(index: int) -> Prepared:
        shape, entry = shapes[index], entries[index]
        assert entry.generated
        if (template := template_name(kind_of(entry))) not in embeddings:
            embeddings[template] = template_embedding(template_of(entry), features)
        side = -1 if shape.is_reflected and template != "hand" else 1
        origins = entry.generated.origins * np.array([side, 1, 1], np.float32)
        extras = {
            "origins": origins.__getitem__,
            "embedding": lambda rows: embeddings[template](origins[rows]),
            "is_whole": partial(_constant, kind_of(entry) in WHOLE_KINDS),
        }
        return replace(shape, extras={**shape.extras, **extras})

    return Data(
        replace(data.split, entries=entries, pairs=pairs), tuple(map(with_labels, range(len(shapes))))
    )


def between_whole_shapes(variant: str, both_directions: bool) -> dict[str, Callable[[Pair], Scalar]]:
    """The paper's losses, which count only where Y is whole. Test shapes, which have no labels, are."""
    paper = Objective(variant=variant, both_directions=both_directions)

    def masked(name: str, pair: Pair) -> Scalar:
        term = replace(paper, max_time=pair.max_time, functions=pair.functions).terms()[name]
        extras = pair.y.extras or {}
        return term.loss(pair) * (extras["is_whole"][0] if "is_whole" in extras else 1)

    return {name: partial(masked, name) for name in paper.terms()}


def _constant(value: bool, rows: np.ndarray) -> Float[np.ndarray, " m"]:
    return np.full(len(rows), value, np.float32)
