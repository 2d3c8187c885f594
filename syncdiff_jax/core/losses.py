"""The paper's losses and ablations, as terms that read a `Pair`."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from syncdiff_jax.core import smoothness
from syncdiff_jax.core.diffusion import diffuse_backward_euler, dirichlet_energy
from syncdiff_jax.core.linalg import exact_matmul
from syncdiff_jax.core.pair import BothWays, Pair, Term
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.core.soft_maps import KEEP_ENTRIES, TEMPERATURE

# L_diff itself, its backward-Euler form, and the paper's ablations (b), (c), (d) and (f).
VARIANTS = ("synchronous", "backward_euler", "fixed_time", "eigenfunctions", "heat_kernel", "cycle")
WEIGHTS = ("bijectivity", "orthogonality", "coupling", "diffusion", "dirichlet")

Scalar = Float[Array, ""]


@dataclass(frozen=True)
class Objective:
    """Which losses to compute, and their weights. The defaults are the paper's. Static under jit.

    Attributes:
        variant: what the `diffusion` term is; one of `VARIANTS`.
        both_directions: add the round trip that starts on Y.
        partial: X is a full shape and Y a part of one.
        mixed_precision: multiply with the soft maps in bfloat16.
        losses: further terms by name. One that has the name of a term of the paper replaces it.
        soft_map, solver: replacements for the softmax and for the functional-map solver; see `Pair`.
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
    losses: tuple[tuple[str, Term], ...] = ()
    soft_map: BothWays | None = None
    solver: BothWays | None = None

    @property
    def needs_edges(self) -> bool:
        """Code of one's own may read them too."""
        is_own = bool(self.losses or self.soft_map or self.solver)
        return is_own or self.dirichlet > 0 or self.variant == "backward_euler"

    def terms(self) -> dict[str, Term]:
        """Every term that has a weight, by name."""
        losses: dict[str, Any] = {
            "bijectivity": partial_bijectivity if self.partial else bijectivity,
            "orthogonality": partial_orthogonality if self.partial else orthogonality,
            "coupling": partial_coupling if self.partial else coupling,
            "diffusion": partial(diffusion, objective=self),
            "dirichlet": partial_dirichlet if self.partial else dirichlet,
        }
        terms = {name: Term(getattr(self, name), loss) for name, loss in losses.items()} | dict(self.losses)
        return {name: term for name, term in terms.items() if term.weight}

    def changed(self, values: dict[str, Any]) -> "Objective":
        """With other values for some fields, or other weights for some of `losses`."""
        losses = tuple((name, Term(values.get(name, weight), loss)) for name, (weight, loss) in self.losses)
        return replace(self, losses=losses, **{key: values[key] for key in values if key in vars(self)})

    def pair(self, *sides: Any, **options: Any) -> Pair:
        """A `Pair` with this objective's maps."""
        shared = vars(self).keys() & {field.name for field in fields(Pair)}
        options |= {name: getattr(self, name) for name in shared}
        return Pair(*sides, **options)

    def total(self, terms: dict[str, Scalar]) -> Scalar:
        """The weighted sum of what `pair_losses` gives."""
        return jnp.sum(jnp.array([term.weight * terms[name] for name, term in self.terms().items()]))


def pair_losses(
    key: PRNGKeyArray,
    x: Shape,
    y: Shape,
    features_x: Float[Array, "nx d"],
    features_y: Float[Array, "ny d"],
    objective: Objective = Objective(),
    keep_entries: int = KEEP_ENTRIES,
    batched_solve: bool = False,
) -> dict[str, Scalar]:
    """The unweighted value of each term that has a weight, by name. Every training step calls this.

    `keep_entries` and `batched_solve` change only the speed; see `Pair`.
    """
    pair = objective.pair(
        key, x, y, features_x, features_y, keep_entries=keep_entries, batched_solve=batched_solve
    )
    return {name: term.loss(pair) for name, term in objective.terms().items()}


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
    return squared_distance(pair.c_yx, induced_yx) + squared_distance(pair.c_xy, induced_xy)


def diffusion(pair: Pair, objective: Objective) -> Scalar:
    """L_diff, or the variant that stands in for it. A round trip starts on X, or on a partial Y."""
    pair = pair.reversed if objective.partial else pair
    loss = _round_trip(pair, objective)
    if objective.both_directions:
        loss += _round_trip(replace(pair.reversed, key=jax.random.fold_in(pair.key, 1)), objective)
    return loss


def dirichlet(pair: Pair) -> Scalar:
    """The Dirichlet energy of each shape's positions, transferred to the other."""
    return partial_dirichlet(pair.reversed) + partial_dirichlet(pair)


def partial_bijectivity(pair: Pair) -> Scalar:
    return squared_distance(exact_matmul(pair.c_xy, pair.c_yx), _partial_identity(pair))


def partial_orthogonality(pair: Pair) -> Scalar:
    return squared_distance(exact_matmul(pair.c_xy, pair.c_xy.T), _partial_identity(pair))


def partial_coupling(pair: Pair) -> Scalar:
    """Only Π_YX counts: every vertex of the part has a match, and not every vertex of the whole."""
    return squared_distance(pair.c_xy, pair.y.to_basis(pair.reversed.basis_products[0]))


def partial_dirichlet(pair: Pair) -> Scalar:
    return dirichlet_energy(pair.y, pair.to_y(pair.x.vertices)).mean()


def squared_distance(first: Float[Array, "k k"], second: Float[Array, "k k"]) -> Scalar:
    return jnp.sum((first - second) ** 2)


def _from_identity(left: Float[Array, "k k"], right: Float[Array, "k k"]) -> Scalar:
    return squared_distance(exact_matmul(left, right), jnp.eye(len(left), dtype=left.dtype))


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
