"""One shape's unit features as a host array, from DiffusionNet or from a model of one's own."""

import numpy as np
from jaxtyping import Float

from syncdiff_jax.encoder.host import encode
from syncdiff_jax.encoder.weights import Weights
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.mesh import unit
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.geometry.sampling import Rows


def encode_rows(weights: Weights, shape: Prepared, rows: Rows) -> Float[np.ndarray, "n d"]:
    """Only a model of one's own needs JAX."""
    inputs, count = weights.architecture.inputs, len(rows.indices)
    if weights.architecture.pair_model:
        raise InputError(
            f"these weights have the pair model {weights.architecture.pair_model}, so they encode pairs. "
            "Only `evaluate` can use them, with pair_model=..., and without an orientation search"
        )
    if not weights.architecture.model:
        return encode(weights, rows, shape.descriptors(inputs, rows=rows))
    from syncdiff_jax.data.padding import edge_rows, padded_shape, tile_up
    from syncdiff_jax.evaluation.compiled import make_encode_step
    from syncdiff_jax.training.devices import local_mesh

    step, size = make_encode_step(weights.architecture.network(), local_mesh(1)), tile_up(count)
    edges = edge_rows([shape]) * size if count == shape.size else 0
    item = padded_shape(shape, inputs, size, rows=rows, edges=edges), np.arange(size, dtype=np.int32)
    return unit(np.asarray(step(weights.params, [item])[0].features)[:count])
