"""DiffusionNet (Sharp et al. 2022), on precomputed gradients of the eigenbasis.

Activations are channels × vertices. Then no product of the forward or the backward pass has a large
transposed left operand, which runs at half speed on a CPU.
"""

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from syncdiff_jax.core.linalg import exact_matmul, matmul
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.encoder.parameters import GRADIENT_FORMS, MIN_TIME, Params, diffusion_times


class DiffusionNet(nn.Module):
    """Per-vertex features of a `Shape`.

    Attributes:
        gradient_form: `rotation_invariant` is DiffusionNet's own. `urssm` depends on the tangent frames,
            and so on the mesh's orientation; only URSSM's weights need it.
        mixed_precision: multiply in bfloat16. Parameters, sums and features stay float32.
    """

    width: int = 128
    blocks: int = 4
    features: int = 256
    dropout: float = 0.5
    gradient_form: str = "rotation_invariant"
    mixed_precision: bool = False

    @nn.compact
    def __call__(
        self, shape: Shape, dropout_key: PRNGKeyArray | None = None, *, compact: bool = False
    ) -> Float[Array, "n d"]:
        """Dropout is on when there is a key.

        The last layer is affine, so the features span only `width + 1` dimensions. With `compact` they
        come in an orthonormal basis of that span. Inner products between features of the same weights,
        and so every loss, gradient and map, are unchanged, at half the cost.
        """
        if self.gradient_form not in GRADIENT_FORMS:
            raise ValueError(f"unknown gradient form {self.gradient_form!r}; choose from {GRADIENT_FORMS}")
        shape = shape.truncated(shape.gradient_x.shape[1])
        keep = None
        if dropout_key is not None and self.dropout > 0:
            keep = _dropout_masks(dropout_key, self.dropout, 2 * self.blocks * self.width, len(shape.basis))
            keep = keep.reshape(self.blocks, 2, self.width, -1)

        kernel, bias = _Affine(shape.inputs.shape[1], self.width, name="embed")()
        hidden = exact_matmul(kernel, shape.inputs.T) + bias
        for index in range(self.blocks):
            block = _Block(self.gradient_form, self.dropout, self.mixed_precision, name=f"block_{index}")
            hidden = block(shape, hidden, None if keep is None else keep[index])

        kernel, bias = _Affine(self.width, self.features, name="head")()
        if compact and self.features > self.width + 1:
            # The gradient lies in the span too, so holding its basis fixed loses nothing.
            span = _orthonormal_columns(lax.stop_gradient(jnp.concatenate([kernel, bias], axis=1)))
            kernel, bias = exact_matmul(span.T, kernel), exact_matmul(span.T, bias)
        return (exact_matmul(kernel, hidden) + bias).T


def project_times(params: Params) -> Params:
    """Raises the diffusion times to their floor. A clamp in the forward pass would stop their gradient."""
    name = partial(jax.tree_util.keystr, simple=True, separator=".")
    times = diffusion_times([name(path) for path, _ in jax.tree.leaves_with_path(params)])
    return jax.tree.map_with_path(
        lambda path, leaf: jnp.maximum(leaf, MIN_TIME) if name(path) in times else leaf, params
    )


def without_inputs(params: Params, channels: range) -> Params:
    """Zeros for the first layer's weights of these input channels, so that the network ignores them."""
    kernel = jnp.asarray(params["embed"]["kernel"]).at[:, channels.start : channels.stop].set(0)
    return {**params, "embed": {**params["embed"], "kernel": kernel}}


class _Block(nn.Module):
    gradient_form: str
    dropout: float
    mixed_precision: bool

    @nn.compact
    def __call__(
        self, shape: Shape, hidden: Float[Array, "c n"], keep: Bool[Array, "2 c n"] | None
    ) -> Float[Array, "c n"]:
        width = len(hidden)
        dot = partial(matmul, mixed=self.mixed_precision)
        # TensorFloat-32 leaves the products with the eigenbasis alone.
        spectral = dot if self.mixed_precision else exact_matmul
        time = self.param("time", nn.initializers.constant(MIN_TIME), (width,), jnp.float32)
        real = self.param("gradient_real", _uniform, (width, width), width)
        imaginary = self.param("gradient_imaginary", _uniform, (width, width), width)

        # Whatever is linear in the diffused signal is applied to its coefficients. The bases need no
        # gradient, so each such product costs two passes over the vertices instead of three.
        spectrum = jnp.exp(-time[:, None] * shape.eigenvalues[None, :]) * spectral(hidden, shape.dual)
        along_x, along_y = shape.gradient_x.T, shape.gradient_y.T
        p, q = exact_matmul(real, spectrum), exact_matmul(imaginary, spectrum)
        if self.gradient_form == "urssm":
            first, second = spectral(p, along_x), spectral(q, along_y)
            turned_x, turned_y = first - second, first + second
        else:
            # The complex product (p + iq)(x + iy), in three real ones.
            shared = spectral(p, along_x + along_y)
            turned_x, turned_y = shared - spectral(p + q, along_y), shared + spectral(q - p, along_x)
        slopes = jnp.tanh(spectral(spectrum, along_x) * turned_x + spectral(spectrum, along_y) * turned_y)

        kernel, bias = _Affine(3 * width, width, name="mlp_0")()
        for_input, for_diffused, for_slopes = jnp.split(kernel, 3, axis=1)
        update = dot(for_input, hidden) + spectral(exact_matmul(for_diffused, spectrum), shape.basis.T)
        update = update + dot(for_slopes, slopes) + bias
        for layer in range(2):
            update = nn.relu(update) if keep is None else _relu_dropout(update, keep[layer], self.dropout)
            kernel, bias = _Affine(width, width, name=f"mlp_{layer + 1}")()
            update = dot(kernel, update) + bias
        return hidden + update


class _Affine(nn.Module):
    """The parameters of a linear layer, for callers that split or rotate them before use."""

    fan_in: int
    fan_out: int

    @nn.compact
    def __call__(self) -> tuple[Float[Array, "out in"], Float[Array, "out 1"]]:
        kernel = self.param("kernel", _uniform, (self.fan_out, self.fan_in), self.fan_in)
        return kernel, self.param("bias", _uniform, (self.fan_out,), self.fan_in)[:, None]


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _relu_dropout(values: Float[Array, "c n"], keep: Bool[Array, "c n"], rate: float) -> Float[Array, "c n"]:
    """By multiplication: on a CPU, selecting by a random mask compiles to mispredicted branches."""
    return jnp.maximum(values, 0) * (keep.astype(values.dtype) / (1 - rate))


@_relu_dropout.defjvp
def _relu_dropout_tangent(rate: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The result shows which units passed, so the backward pass needs no mask.
    result = _relu_dropout(*primals, rate)
    return result, tangents[0] * (jnp.sign(result) / (1 - rate))


def _uniform(key: PRNGKeyArray, size: tuple[int, ...], fan_in: int) -> Array:
    return jax.random.uniform(key, size, jnp.float32, -(fan_in**-0.5), fan_in**-0.5)


@sequential_vmap  # Batched LAPACK calls can deadlock; see `core.functional_maps`.
def _orthonormal_columns(matrix: Float[Array, "d r"]) -> Float[Array, "d r"]:
    return jnp.linalg.qr(matrix)[0]


def _dropout_masks(key: PRNGKeyArray, rate: float, channels: int, vertices: int) -> Bool[Array, "c n"]:
    """Which units to keep, from as few random bits as the rate needs: one each at 0.5, not 32."""
    bits = next((count for count in (1, 2, 4, 8) if (rate * 2**count).is_integer()), 16)
    shifts = jnp.arange(0, 32, bits, dtype=jnp.uint32)
    # These are `jax.random.bits(key, (vertices, rows)).T`, so padding leaves the real vertices' masks as they
    # are. XLA would repeat that transposition in every layer, so the counters are transposed instead.
    rows = -(-channels // len(shifts))
    row, vertex = jnp.indices((rows, vertices), jnp.uint32)
    counters = vertex * rows + row
    first, second = threefry2x32_p.bind(*jax.random.key_data(key)[:2], jnp.zeros_like(counters), counters)
    words = first ^ second
    draws = (words[:, None, :] >> shifts[None, :, None]) & (2**bits - 1)
    return draws.reshape(-1, vertices)[:channels] >= round(rate * 2**bits)
