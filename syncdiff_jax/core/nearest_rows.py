"""The nearest of many points to each of many queries, in memory linear in their numbers."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from syncdiff_jax.core.linalg import exact_matmul, join_rows

# A pruned search takes the rows in patches, and knows each patch by the centres of its quarters.
PATCH, QUARTER = 64, 16
# It searches at least the patches whose centres are among this many nearest to some query of a patch,
_WANTED = 2
# and takes them this many at a time.
_ROUND = 4
_NEVER = -1e30


class Points(NamedTuple):
    """A query q and a point p are nearest where q·p + `offsets` is largest. Padding has no `weight`."""

    rows: Float[Array, "n d"]
    offsets: Float[Array, " n"]
    weight: Float[Array, " n"]


def euclidean(rows: Float[Array, "n d"], weight: Float[Array, " n"]) -> Points:
    return Points(rows, -jnp.sum(rows**2, axis=1) / 2, weight)


@dataclass(frozen=True)
class Search:
    """By the whole product, in blocks of about `entries`, or `pruned`. Static under jit.

    A pruned search needs rows that lie together on the surface in each run of `PATCH`, and of `QUARTER`.
    It skips most of a product of 5,000 rows, and misses a few near-ties. It is for a CPU.
    """

    entries: int = 2**21
    pruned: bool = False

    def nearest(
        self, queries: Points, points: Points, guesses: Int[Array, " m"] | None = None
    ) -> Int[Array, " m"]:
        """With `guesses`, a pruned search expects each answer near the guess of some query of its patch."""
        if self.pruned:
            return _pruned(queries, points, guesses)
        blocks, columns = self._operands(queries, points)
        return join_rows(
            lax.map(lambda block: _argmax(exact_matmul(block, columns))[1], blocks), len(queries.rows)
        )

    def mutual(self, first: Points, second: Points) -> tuple[Int[Array, " m"], Int[Array, " n"]]:
        """`nearest` both ways, from one product."""
        if self.pruned:
            return _pruned(first, second), _pruned(second, first)
        blocks, columns = self._operands(first, second)

        def search(block: Array) -> tuple[Array, tuple[Array, Array]]:
            scores = exact_matmul(block, columns)
            return _argmax(scores)[1], _argmax(scores.T)

        forth, (best, back) = lax.map(search, blocks)
        block = best.argmax(axis=0)
        back = block * blocks.shape[1] + back[block, jnp.arange(len(block))]
        return join_rows(forth, len(first.rows)), back[: len(second.rows)]

    def _operands(self, queries: Points, points: Points) -> tuple[Array, Array]:
        """With both offsets as two more columns, so that one product gives the scores."""
        rows = max(self.entries // len(points.rows) // PATCH, 1) * PATCH
        count = -(-len(queries.rows) // rows)
        left, right = _extended(queries, count * PATCH), _extended(points, PATCH)
        swapped = jnp.concatenate([right[:, :-2], right[:, -1:], right[:, -2:-1]], axis=1)
        return left.reshape(count, -1, left.shape[1]), swapped.T


def _extended(points: Points, multiple: int) -> Array:
    spare = -len(points.rows) % multiple
    offsets = jnp.pad(
        jnp.where(points.weight > 0, points.offsets, _NEVER), (0, spare), constant_values=_NEVER
    )
    return jnp.column_stack([jnp.pad(points.rows, ((0, spare), (0, 0))), offsets, jnp.ones_like(offsets)])


def _argmax(scores: Float[Array, "m n"]) -> tuple[Float[Array, " m"], Int[Array, " m"]]:
    """A plain maximum is many times faster than an argmax, so that is left for two short axes."""
    groups = scores.reshape(len(scores), -1, PATCH)
    best = groups.max(axis=2)
    group = best.argmax(axis=1)
    return best.max(axis=1), group * PATCH + groups[jnp.arange(len(scores)), group].argmax(axis=1)


def _centres(points: Points) -> Points:
    """Of the quarters."""
    is_real = (points.weight > 0).reshape(-1, QUARTER)
    shares = is_real / jnp.maximum(is_real.sum(axis=1, keepdims=True), 1)
    rows = jnp.sum(points.rows.reshape(*is_real.shape, -1) * shares[:, :, None], axis=1)
    return euclidean(rows, is_real.sum(axis=1))


def _urgency(queries: Points, points: Points, size: int) -> Float[Array, "runs patches"]:
    """For each run of `size` queries. It is at least zero for the patches that some query of it wants."""
    centres = _centres(points)
    offsets = jnp.where(centres.weight > 0, centres.offsets, _NEVER)
    coarse = exact_matmul(centres.rows, queries.rows.T) + offsets[:, None]
    coarse = coarse.reshape(-1, PATCH // QUARTER, len(queries.rows)).max(axis=1)
    last = coarse.max(axis=0, keepdims=True)
    for _ in range(_WANTED - 1):
        last = jnp.where(coarse < last, coarse, _NEVER).max(axis=0, keepdims=True)
    urgency = jnp.where(queries.weight[None, :] > 0, coarse - last, _NEVER)
    return urgency.reshape(len(coarse), -1, size).max(axis=2).T


def _pruned(queries: Points, points: Points, guesses: Int[Array, " m"] | None = None) -> Int[Array, " m"]:
    count, width = len(points.rows) // PATCH, points.rows.shape[1]
    if guesses is None:
        urgency = _urgency(queries, points, PATCH)
    else:
        urgency = _urgency(_centres(queries), points, PATCH // QUARTER)
        runs = jnp.arange(len(guesses)) // PATCH
        urgency = urgency.at[runs, guesses // PATCH].max(jnp.where(queries.weight > 0, 0, _NEVER))
    ranking = jnp.pad(jnp.argsort(-urgency, axis=1), ((0, 0), (0, -count % _ROUND)))
    patches = points.rows.reshape(count, PATCH, width)
    offsets = jnp.where(points.weight > 0, points.offsets, _NEVER).reshape(count, PATCH)

    def search(task: tuple[Array, Array, Array]) -> Array:
        block, ranked, wanted = task

        def visit(index: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            chosen = ranked[index]
            scores = exact_matmul(block, patches[chosen].reshape(-1, width).T) + offsets[chosen].reshape(
                1, -1
            )
            best, place = _argmax(scores)
            rows = chosen[place // PATCH] * PATCH + place % PATCH
            return jnp.maximum(best, found[0]), jnp.where(best > found[0], rows, found[1])

        nothing = jnp.full(PATCH, -jnp.inf, block.dtype), jnp.zeros(PATCH, ranked.dtype)
        return lax.fori_loop(0, -(-wanted // _ROUND), visit, nothing)[1]

    blocks = queries.rows.reshape(-1, PATCH, width)
    return lax.map(
        search, (blocks, ranking.reshape(len(blocks), -1, _ROUND), (urgency >= 0).sum(axis=1))
    ).ravel()
