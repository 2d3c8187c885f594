"""The training objective of one pair, from its features."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from syncdiff_jax.core import smoothness
from syncdiff_jax.core.diffusion import diffuse_backward_euler, dirichlet_energy
from syncdiff_jax.core.functional_maps import functional_maps
from syncdiff_jax.core.linalg import exact_matmul
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.core.soft_maps import KEEP_ENTRIES, TEMPERATURE, cosine_logits, soft_products

# L_diff itself, its backward-Euler form, and the paper's ablations (b), (c), (d) and (f).
VARIANTS = ("synchronous", "backward_euler", "fixed_time", "eigenfunctions", "heat_kernel", "cycle")
WEIGHTS = ("bijectivity", "orthogonality", "coupling", "diffusion", "dirichlet", "origin")

# At unit area: about half the spacing of a few hundred samples.
_ORIGIN_WIDTH = 0.018

Terms = dict[str, Float[Array, ""]]
_Products = Callable[..., tuple[Array, Array]]


@dataclass(frozen=True)
class Objective:
    """Which losses to compute, and their weights. The defaults are the paper's. Static under jit.

    Attributes:
        variant: what the `diffusion` term is; one of `VARIANTS`.
        both_directions: add the round trip that starts on Y.
        partial: X is a full shape and Y a part of one.
        mixed_precision: multiply with the soft maps in bfloat16.
        origin: the weight of a term that sends Y's rows to their `origins`, where it has some.
            If it is the only weight, no other term is computed.
    """

    bijectivity: float = 1.0
    orthogonality: float = 1.0
    coupling: float = 1.0
    diffusion: float = 1.0
    dirichlet: float = 0.0
    variant: str = "synchronous"
    max_time: float = smoothness.MAX_TIME
    functions: int = smoothness.FUNCTIONS
    both_directions: bool = False
    temperature: float = TEMPERATURE
    regularisation: float = 100.0
    mask: str = "resolvent"
    partial: bool = False
    mixed_precision: bool = False
    origin: float = 0.0

    @property
    def needs_edges(self) -> bool:
        return self.dirichlet > 0 or self.variant == "backward_euler"

    def total(self, terms: Terms) -> Float[Array, ""]:
        return jnp.sum(jnp.stack([getattr(self, name) * value for name, value in terms.items()]))


def pair_losses(
    key: PRNGKeyArray,
    x: Shape,
    y: Shape,
    features_x: Float[Array, "nx d"],
    features_y: Float[Array, "ny d"],
    objective: Objective = Objective(),
    keep_entries: int = KEEP_ENTRIES,
) -> Terms:
    """The unweighted terms by name. `diffusion`, `dirichlet` and `origin` are left out at weight zero."""
    terms = {}
    if objective.origin:
        terms["origin"] = _origin_term(x, y, features_x, features_y, objective.temperature)
        if not any(getattr(objective, name) for name in WEIGHTS if name != "origin"):
            return terms
    c_xy, c_yx = functional_maps(x, y, features_x, features_y, objective.regularisation, objective.mask)
    terms |= _partial_terms(x, y, c_xy, c_yx) if objective.partial else _structural_terms(c_xy, c_yx)

    if objective.partial:
        # From here on X is where round trips start: the partial shape, whose every vertex has a match.
        x, y, features_x, features_y, c_xy, c_yx = y, x, features_y, features_x, c_yx, c_xy
    products = partial(
        soft_products,
        temperature=objective.temperature,
        mixed=objective.mixed_precision,
        keep_entries=keep_entries,
    )
    onto_x = partial(products, x, y, features_x, features_y)
    onto_y = partial(products, y, x, features_y, features_x)

    pulled, pushed = onto_x(y.basis, y.dual)
    terms["coupling"] = _distance(c_yx, x.to_basis(pulled))
    if not objective.partial:
        terms["coupling"] += _distance(c_xy, exact_matmul(pushed.T, x.basis))
    if objective.diffusion:
        terms["diffusion"] = _diffusion_term(key, x, y, (pulled, pushed), onto_x, onto_y, objective)
        if objective.both_directions:
            mirrored, key = onto_y(x.basis, x.dual), jax.random.fold_in(key, 1)
            terms["diffusion"] += _diffusion_term(key, y, x, mirrored, onto_y, onto_x, objective)
    if objective.dirichlet:
        terms["dirichlet"] = dirichlet_energy(x, onto_x(y.vertices)[0]).mean()
        if not objective.partial:
            terms["dirichlet"] += dirichlet_energy(y, onto_y(x.vertices)[0]).mean()
    return terms


def _distance(first: Float[Array, "k k"], second: Float[Array, "k k"]) -> Float[Array, ""]:
    return jnp.sum((first - second) ** 2)


def _structural_terms(c_xy: Float[Array, "k k"], c_yx: Float[Array, "k k"]) -> Terms:
    def from_identity(left: Array, right: Array) -> Array:
        return _distance(exact_matmul(left, right), jnp.eye(len(left), dtype=left.dtype))

    return {
        "bijectivity": from_identity(c_xy, c_yx) + from_identity(c_yx, c_xy),
        "orthogonality": from_identity(c_xy.T, c_xy) + from_identity(c_yx.T, c_yx),
    }


def _partial_terms(x: Shape, y: Shape, c_xy: Float[Array, "k k"], c_yx: Float[Array, "k k"]) -> Terms:
    """Only those of Y's frequencies that X's basis reaches can come back whole."""
    rank = jnp.sum(y.eigenvalues < x.eigenvalues.max())
    identity = jnp.diag((jnp.arange(len(c_xy)) <= rank).astype(c_xy.dtype))
    return {
        "bijectivity": _distance(exact_matmul(c_xy, c_yx), identity),
        "orthogonality": _distance(exact_matmul(c_xy, c_xy.T), identity),
    }


def _origin_term(
    x: Shape, y: Shape, features_x: Float[Array, "nx d"], features_y: Float[Array, "ny d"], temperature: float
) -> Float[Array, ""]:
    """The mean cross-entropy of Π_YX's rows against a Gaussian around each origin. Dense, so for samples."""
    if y.origins is None:
        return jnp.zeros((), features_y.dtype)
    known, prior = jnp.isfinite(y.origins[:, 0]), jnp.log(jnp.maximum(x.weight, 1e-30))[None, :]
    places = x.vertices if x.origins is None else jnp.where(jnp.isnan(x.origins), x.vertices, x.origins)
    known &= jnp.isfinite(places).all()
    origins, places = (jnp.nan_to_num(each, posinf=0) for each in (y.origins, places))
    distances = jnp.sum((origins[:, None] - places[None]) ** 2, axis=2)
    wanted = jax.nn.softmax(prior - distances / (2 * _ORIGIN_WIDTH**2), where=x.weight[None, :] > 0)
    found = jax.nn.log_softmax(prior + cosine_logits(features_y, features_x, temperature))
    return -jnp.sum(known * y.weight * jnp.sum(wanted * found, axis=1)) / y.weight.sum()


def _diffusion_term(
    key: PRNGKeyArray,
    x: Shape,
    y: Shape,
    basis_products: tuple[Array, Array],
    onto_x: _Products,
    onto_y: _Products,
    objective: Objective,
) -> Float[Array, ""]:
    signal, times = smoothness.random_functions(key, x, objective.functions, objective.max_time)
    match objective.variant:
        case "synchronous":
            pass
        case "fixed_time":
            times = jnp.full_like(times, objective.max_time / 2)
        case "eigenfunctions":
            signal = x.basis[:, : objective.functions]
            times = times[: signal.shape[1]]
        case "heat_kernel":
            # The factor makes a sum over Y's rows count as a sum over X's, whatever their numbers.
            pushed = onto_x(y.basis[:, :0], y.weight[:, None] * y.basis)[1] * x.weight.sum() / y.weight.sum()
            return smoothness.heat_kernel_loss(x, y, pushed, times)
        case "cycle":
            return smoothness.squared_norm(x, signal - onto_x(onto_y(signal)[0])[0])
        case "backward_euler":
            returned = onto_x(diffuse_backward_euler(y, onto_y(signal)[0], times))[0]
            return smoothness.squared_norm(x, diffuse_backward_euler(x, signal, times) - returned)
        case unknown:
            raise ValueError(f"unknown variant {unknown!r}; choose from {', '.join(VARIANTS)}")
    return smoothness.round_trip_loss(x, y, *basis_products, signal, times)
