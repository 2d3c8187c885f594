"""The paper's losses and ablations, as terms that read a `Pair`."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from syncdiff_jax.core import smoothness
from syncdiff_jax.core.diffusion import diffuse_backward_euler, dirichlet_energy
from syncdiff_jax.core.linalg import exact_matmul, unit_rows
from syncdiff_jax.core.overlap import masked_losses
from syncdiff_jax.core.pair import Pair, Term
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.core.soft_maps import KEEP_ENTRIES, TEMPERATURE, cosine_logits

# L_diff itself, its backward-Euler form, and the paper's ablations (b), (c), (d) and (f).
VARIANTS = ("synchronous", "backward_euler", "fixed_time", "eigenfunctions", "heat_kernel", "cycle")
WEIGHTS = (
    "bijectivity",
    "orthogonality",
    "coupling",
    "diffusion",
    "dirichlet",
    "origin",
    "template",
    "overlap",
)

# At unit area: about half the spacing of a few hundred samples.
_ORIGIN_WIDTH = 0.018

Scalar = Float[Array, ""]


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
        template: the weight of a term that draws each row's features to its `codes`.
        slack: if positive, both shapes may be parts, and the paper's terms count only on their overlap.
        overlap: the weight of a term that draws the features' overlap to that of the `codes`.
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
    template: float = field(default=0.0, repr=False)
    slack: float = field(default=0.0, repr=False)
    overlap: float = field(default=0.0, repr=False)

    @property
    def needs_edges(self) -> bool:
        return self.dirichlet > 0 or self.variant == "backward_euler"

    def terms(self) -> dict[str, Term]:
        """Every term by name, those of weight zero too."""
        losses: dict[str, Any] = {
            "bijectivity": partial_bijectivity if self.partial else bijectivity,
            "orthogonality": partial_orthogonality if self.partial else orthogonality,
            "coupling": partial_coupling if self.partial else coupling,
            "diffusion": partial(diffusion, objective=self),
            "dirichlet": partial_dirichlet if self.partial else dirichlet,
            "origin": origin,
            "template": template,
        }
        if self.slack:
            losses |= masked_losses(self.slack, self.max_time, self.functions)
        return {name: Term(getattr(self, name), loss) for name, loss in losses.items()}

    def pair(self, *sides: Any, **options: Any) -> Pair:
        """A `Pair` with this objective's maps."""
        for name in ("temperature", "regularisation", "mask", "mixed_precision"):
            options[name] = getattr(self, name)
        return Pair(*sides, **options)

    def total(self, terms: dict[str, Scalar]) -> Scalar:
        return jnp.sum(jnp.stack([getattr(self, name) * value for name, value in terms.items()]))


def pair_losses(
    key: PRNGKeyArray,
    x: Shape,
    y: Shape,
    features_x: Float[Array, "nx d"],
    features_y: Float[Array, "ny d"],
    objective: Objective = Objective(),
    keep_entries: int = KEEP_ENTRIES,
) -> dict[str, Scalar]:
    """The unweighted terms by name. `diffusion`, `dirichlet` and `origin` are left out at weight zero."""
    pair, terms = (
        objective.pair(key, x, y, features_x, features_y, keep_entries=keep_entries),
        objective.terms(),
    )
    wanted = {name for name, term in terms.items() if term.weight}
    if not wanted or wanted - {"origin", "template"}:
        wanted |= {"bijectivity", "orthogonality", "coupling"}
    return {name: term.loss(pair) for name, term in terms.items() if name in wanted}


def bijectivity(pair: Pair) -> Scalar:
    """‖C_XY C_YX − I‖² + ‖C_YX C_XY − I‖²."""
    return _from_identity(pair.c_xy, pair.c_yx) + _from_identity(pair.c_yx, pair.c_xy)


def orthogonality(pair: Pair) -> Scalar:
    """‖C_XYᵀ C_XY − I‖² + ‖C_YXᵀ C_YX − I‖²."""
    return _from_identity(pair.c_xy.T, pair.c_xy) + _from_identity(pair.c_yx.T, pair.c_yx)


def coupling(pair: Pair) -> Scalar:
    """‖C_YX − Φ_X† Π_XY Φ_Y‖² + ‖C_XY − Φ_Y† Π_YX Φ_X‖²."""
    pulled, pushed = pair.basis_products
    induced_yx, induced_xy = pair.x.to_basis(pulled), exact_matmul(pushed.T, pair.x.basis)
    return _distance(pair.c_yx, induced_yx) + _distance(pair.c_xy, induced_xy)


def diffusion(pair: Pair, objective: Objective) -> Scalar:
    """L_diff, or the variant that stands in for it. A round trip starts on X, or on a partial Y."""
    pair = pair.reversed if objective.partial else pair
    loss = _round_trip(pair, objective)
    if objective.both_directions:
        loss += _round_trip(replace(pair.reversed, key=jax.random.fold_in(pair.key, 1)), objective)
    return loss


def dirichlet(pair: Pair) -> Scalar:
    """The Dirichlet energy of each shape's positions, carried to the other."""
    return partial_dirichlet(pair.reversed) + partial_dirichlet(pair)


def partial_bijectivity(pair: Pair) -> Scalar:
    return _distance(exact_matmul(pair.c_xy, pair.c_yx), _partial_identity(pair))


def partial_orthogonality(pair: Pair) -> Scalar:
    return _distance(exact_matmul(pair.c_xy, pair.c_xy.T), _partial_identity(pair))


def partial_coupling(pair: Pair) -> Scalar:
    """Only Π_YX counts: every vertex of the part has a match, and not every vertex of the whole."""
    return _distance(pair.c_xy, pair.y.to_basis(pair.reversed.basis_products[0]))


def partial_dirichlet(pair: Pair) -> Scalar:
    return dirichlet_energy(pair.y, pair.to_y(pair.x.vertices)).mean()


def origin(pair: Pair) -> Scalar:
    """The mean cross-entropy of Π_YX's rows against a Gaussian around each origin. Dense, so for samples."""
    x, y = pair.x, pair.y
    if y.origins is None:
        return jnp.zeros((), pair.features_y.dtype)
    known, prior = jnp.isfinite(y.origins[:, 0]), jnp.log(jnp.maximum(x.weight, 1e-30))[None, :]
    places = x.vertices if x.origins is None else jnp.where(jnp.isnan(x.origins), x.vertices, x.origins)
    known &= jnp.isfinite(places).all()
    origins, places = (jnp.nan_to_num(each, posinf=0) for each in (y.origins, places))
    distances = jnp.sum((origins[:, None] - places[None]) ** 2, axis=2)
    wanted = jax.nn.softmax(prior - distances / (2 * _ORIGIN_WIDTH**2), where=x.weight[None, :] > 0)
    found = jax.nn.log_softmax(prior + cosine_logits(pair.features_y, pair.features_x, pair.temperature))
    return -jnp.sum(known * y.weight * jnp.sum(wanted * found, axis=1)) / y.weight.sum()


def template(pair: Pair) -> Scalar:
    """One less the mean cosine between features and codes.

    It is least for the mean code of all the places that a row may be, so doubt shows as a blurred feature.
    """

    def on(shape: Shape, features: Float[Array, "n d"]) -> Scalar:
        if shape.codes is None:
            return jnp.zeros((), features.dtype)
        apart = jnp.sum(shape.codes * (shape.codes - unit_rows(features)), axis=1)
        return jnp.sum(shape.weight * apart) / shape.weight.sum()

    return (on(pair.x, pair.features_x) + on(pair.y, pair.features_y)) / 2


def _distance(first: Float[Array, "k k"], second: Float[Array, "k k"]) -> Scalar:
    return jnp.sum((first - second) ** 2)


def _from_identity(left: Float[Array, "k k"], right: Float[Array, "k k"]) -> Scalar:
    return _distance(exact_matmul(left, right), jnp.eye(len(left), dtype=left.dtype))


def _partial_identity(pair: Pair) -> Float[Array, "k k"]:
    """Only those of Y's frequencies that X's basis reaches can come back whole."""
    rank = jnp.sum(pair.y.eigenvalues < pair.x.eigenvalues.max())
    return jnp.diag((jnp.arange(len(pair.c_xy)) <= rank).astype(pair.c_xy.dtype))


def _round_trip(pair: Pair, objective: Objective) -> Scalar:
    x, y = pair.x, pair.y
    signal, times = smoothness.random_functions(pair.key, x, objective.functions, objective.max_time)
    match objective.variant:
        case "synchronous":
            pass
        case "fixed_time":
            times = jnp.full_like(times, objective.max_time / 2)
        case "eigenfunctions":
            signal = x.basis[:, : objective.functions]
            times = times[: signal.shape[1]]
        case "heat_kernel":
            pushed = pair.products(y.basis[:, :0], y.weight[:, None] * y.basis)[1]
            # The factor makes a sum over Y's rows count as a sum over X's, whatever their numbers.
            return smoothness.heat_kernel_loss(x, y, pushed * x.weight.sum() / y.weight.sum(), times)
        case "cycle":
            return smoothness.squared_norm(x, signal - pair.to_x(pair.to_y(signal)))
        case "backward_euler":
            returned = pair.to_x(diffuse_backward_euler(y, pair.to_y(signal), times))
            return smoothness.squared_norm(x, diffuse_backward_euler(x, signal, times) - returned)
        case unknown:
            raise ValueError(f"unknown variant {unknown!r}; choose from {', '.join(VARIANTS)}")
    return smoothness.round_trip_loss(x, y, *pair.basis_products, signal, times)
