"""DiffusionNet's forward pass in NumPy.

One mesh takes a fraction of a second, which is far less than importing JAX and compiling for its size.
"""

import numpy as np
from jaxtyping import Float

from syncdiff_jax.encoder.weights import Weights
from syncdiff_jax.geometry.mesh import unit
from syncdiff_jax.geometry.sampling import Rows

_BLOCK_ROWS = 512


def encode(weights: Weights, rows: Rows, inputs: Float[np.ndarray, "n c"]) -> Float[np.ndarray, "n d"]:
    """Unit features, with the same inner products as `DiffusionNet`'s unit features."""
    params, count = weights.params, rows.gradient_x.shape[1]
    basis, dual = (np.ascontiguousarray(array[:, :count]) for array in (rows.basis, rows.dual))

    def affine(layer: dict, values: np.ndarray) -> np.ndarray:
        return values @ np.asarray(layer["kernel"]).T + np.asarray(layer["bias"])

    hidden = affine(params["embed"], inputs)
    for index in range(weights.architecture.blocks):
        block = params[f"block_{index}"]
        # The floor keeps subnormal numbers, which are slow, out of the products.
        decay = np.exp(-np.minimum(np.outer(rows.eigenvalues[:count], block["time"]), 40))
        spectrum = decay * (dual.T @ hidden)
        p, q = (spectrum @ np.asarray(block[name]).T for name in ("gradient_real", "gradient_imaginary"))
        for_input, for_diffused, for_slopes = np.split(np.asarray(block["mlp_0"]["kernel"]).T, 3)
        diffused = spectrum @ for_diffused
        for here in (slice(first, first + _BLOCK_ROWS) for first in range(0, len(hidden), _BLOCK_ROWS)):
            along_x, along_y = rows.gradient_x[here], rows.gradient_y[here]
            if weights.architecture.gradient_form == "urssm":
                first, second = along_x @ p, along_y @ q
                turned_x, turned_y = first - second, first + second
            else:
                shared = (along_x + along_y) @ p
                turned_x, turned_y = shared - along_y @ (p + q), shared + along_x @ (q - p)
            slopes = np.tanh((along_x @ spectrum) * turned_x + (along_y @ spectrum) * turned_y)
            update = hidden[here] @ for_input + basis[here] @ diffused + slopes @ for_slopes
            update += np.asarray(block["mlp_0"]["bias"])
            for layer in ("mlp_1", "mlp_2"):
                update = affine(block[layer], np.maximum(update, 0))
            hidden[here] += update
    # The head's triangular factor keeps every inner product, in no more than `width + 1` channels.
    head = np.linalg.qr(np.column_stack([params["head"]["kernel"], params["head"]["bias"]])).R
    return unit(hidden @ head[:, :-1].T + head[:, -1])
