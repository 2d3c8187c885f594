"""Geodesic error, PCK and smoothness for the pairs of a split, by the published protocol."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from syncdiff_jax.data.dataset import Split
from syncdiff_jax.data.loaded import working_map
from syncdiff_jax.evaluation.inference import Prediction
from syncdiff_jax.geometry.geodesics import geodesic_distances
from syncdiff_jax.geometry.map_measures import (
    conformal_distortion,
    coverage,
    map_dirichlet_energy,
    mirrored_share,
)
from syncdiff_jax.geometry.prepared import Prepared
from syncdiff_jax.runtime import in_threads
from syncdiff_jax.training.cluster import gather_from_hosts

THRESHOLDS = 40
_ROUND_TRIP_VERTICES = 500
_ROW = np.dtype(
    [
        (name, float)
        for name in ("points", "error", "unrefined", "dirichlet", "coverage", "round_trip", "mirrored")
    ]
    + [("conformal", float), ("iou", float), ("pck", float, THRESHOLDS)]
)


@dataclass(frozen=True, eq=False)
class Scores:
    """`rows` has a record for each of `pairs`, with means over its ground-truth points or its vertices."""

    pairs: Int[np.ndarray, "pairs 2"]
    rows: np.ndarray
    thresholds: Float[np.ndarray, " thresholds"]

    @property
    def pck(self) -> Float[np.ndarray, " thresholds"]:
        return np.average(self.rows["pck"], axis=0, weights=self.rows["points"])

    def summary(self) -> dict[str, Any]:
        """Errors pool the points of all pairs. Smoothness leaves out the pairs of a shape with itself."""
        distinct = self.rows[self.pairs[:, 0] != self.pairs[:, 1]]
        apart = distinct if len(distinct) else self.rows

        round_trip, conformal = 100 * float(apart["round_trip"].mean()), float(apart["conformal"].mean())

        def pooled(rows: np.ndarray, name: str) -> float:
            return 100 * float(np.average(rows[name], weights=rows["points"]))

        return {
            "geodesic_error_x100": pooled(self.rows, "error"),
            "auc": float(np.trapezoid(self.pck, np.linspace(0, 1, THRESHOLDS))),
            "pairs": len(self.rows),
            "distinct_geodesic_error_x100": pooled(distinct, "error") if len(distinct) else None,
            "distinct_pairs": len(distinct),
            "unrefined_geodesic_error_x100": pooled(self.rows, "unrefined"),
            "worst_pair_error_x100": 100 * float(self.rows["error"].max()),
            "mirrored_pairs": int((self.rows["mirrored"] > 0.5).sum()),
            "dirichlet_energy": float(apart["dirichlet"].mean()),
            "coverage": float(apart["coverage"].mean()),
            "conformal_distortion": None if np.isnan(conformal) else conformal,
            "round_trip_error_x100": None if np.isnan(round_trip) else round_trip,
            "pck": {"thresholds": self.thresholds.tolist(), "shares": self.pck.tolist()},
        } | ({} if np.isnan(iou := self.rows["iou"].mean()) else {"overlap_iou_x100": 100 * float(iou)})


def own_share(pairs: Sequence[tuple[int, int]]) -> list[int]:
    """The positions of the pairs that this host matches. A pair and its reverse go to the same host."""
    unordered = sorted({tuple(sorted(pair)) for pair in pairs})
    bounds = list(pairwise(np.linspace(0, len(unordered), jax.process_count() + 1).astype(int)))
    own = set(unordered[slice(*bounds[jax.process_index()])])
    return [position for position, pair in enumerate(pairs) if tuple(sorted(pair)) in own]


def score(
    split: Split,
    shapes: Sequence[Prepared],
    own: dict[int, Prediction],
    pck_max: float,
) -> Scores:
    """Scores maps between the files' vertices. `own` holds this host's, by their row of `split.pairs`."""
    if split.truth is None:
        raise ValueError("the split has no ground truth")
    pairs, thresholds = split.pairs, np.linspace(0, pck_max, THRESHOLDS)
    rows = np.zeros(len(pairs), _ROW)
    rows["round_trip"][list(own)] = np.nan
    truth_of = split.truth

    def score_on(mesh: int) -> None:
        """Mesh by mesh, so that one search from each vertex serves all the pairs that ask about it."""
        queries = {}
        for position in (position for position in own if mesh in pairs[position]):
            (x, y), maps = pairs[position], own[position]
            if x == mesh:
                truth, from_file = truth_of(position), shapes[x].from_file
                on_x = from_file[truth.x]
                queries[position, "error"] = on_x, from_file[maps.y_to_x[truth.y]]
                if not np.array_equal(maps.unrefined_y_to_x, maps.y_to_x):
                    queries[position, "unrefined"] = on_x, from_file[maps.unrefined_y_to_x[truth.y]]
                rows["points"][position] = len(on_x)
                rows["iou"][position] = _overlap_iou(maps, truth.y) if split.marks_overlap else np.nan
                operators = shapes[x].operators, shapes[y].operators
                y_to_x = working_map(shapes[x], shapes[y], maps.y_to_x)
                rows["dirichlet"][position] = map_dirichlet_energy(*operators, y_to_x)
                rows["conformal"][position] = conformal_distortion(*operators, y_to_x)
                rows["mirrored"][position] = mirrored_share(*operators, y_to_x)
                rows["coverage"][position] = coverage(operators[0], y_to_x)
            if y == mesh and maps.x_to_y is not None:
                starts = np.random.default_rng(0).permutation(shapes[y].file_size)[:_ROUND_TRIP_VERTICES]
                from_file = shapes[y].from_file
                queries[position, "round_trip"] = (
                    from_file[starts],
                    from_file[maps.x_to_y[maps.y_to_x[starts]]],
                )
        if not queries:
            return
        starts, ends = (np.concatenate(side) for side in zip(*queries.values(), strict=True))
        distances = geodesic_distances(shapes[mesh].operators, starts, ends)
        bounds = np.cumsum([len(query[0]) for query in queries.values()])
        for (position, name), part in zip(queries, np.split(distances, bounds[:-1]), strict=True):
            rows[name][position] = part.mean()
            if name == "error":
                rows["unrefined"][position] = part.mean()  # Replaced next, if refinement changed the map.
                rows["pck"][position] = np.searchsorted(np.sort(part), thresholds, "right") / len(part)

    list(in_threads(score_on, np.unique(pairs[list(own)])))
    return Scores(pairs, gather_from_hosts(rows.view(float)).sum(axis=0).view(_ROW), thresholds)


def _overlap_iou(maps: Prediction, shared: Int[np.ndarray, " points"]) -> float:
    """By vertices of Y, not by area. Maps that come with no overlap claim all of Y."""
    true = np.isin(np.arange(len(maps.y_to_x)), shared)
    claimed = np.ones_like(true) if maps.overlap_y is None else maps.overlap_y > 0.5
    return float(np.sum(true & claimed) / np.sum(true | claimed))
