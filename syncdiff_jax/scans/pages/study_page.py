"""One offline page on a registered collection: what failed, what is doubtful, and how the shapes vary."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from syncdiff_jax.evaluation.pictures.colours import position_colours, shared_area
from syncdiff_jax.evaluation.pictures.pose import pose, reach
from syncdiff_jax.evaluation.pictures.render import point_radius
from syncdiff_jax.geometry.surface import Surface
from syncdiff_jax.geometry.two_level import MIRROR
from syncdiff_jax.io.landmarks.model import Landmarks
from syncdiff_jax.io.sheets import printable
from syncdiff_jax.scans.matching.registration.rigid import best_similarity
from syncdiff_jax.scans.pages.assembly import embedded, encoded, escaped, page, pins
from syncdiff_jax.scans.pages.scan import Scan, lightened

# With every mode, the scores would grow as the square of the collection.
MOST_MODES = 30
# A longer list of files starts closed, and leaves the specimens in sight.
_MOST_LISTED = 5
# For a scan that is a point cloud, where the template is not.
_BALL_RADIUS = 0.015

Points = Float[np.ndarray, "n 3"]


@dataclass(frozen=True, eq=False)
class Specimen:
    """One mesh of the collection. Points are in its own coordinates and side.

    Attributes:
        registered: the vertices of the template's file, registered to it.
        overlap: for each of those; at 0.5 or less, the specimen lacks it.
        left_out: why it has no say in the model.
        notes: short phrases, such as how the template reached it.
        spread: of each landmark among the references.
        scan: its own surface. Without one, the page shows only the template on it.
    """

    name: str
    registered: Points
    quality: float
    mirrored: bool = False
    overlap: Float[np.ndarray, " n"] | None = None
    landmarks: Landmarks | None = None
    warning: str | None = None
    left_out: str | None = None
    notes: Sequence[str] = ()
    scores: Float[np.ndarray, " modes"] | None = None
    scan: Scan | None = None
    spread: Float[np.ndarray, " k"] | None = None


@dataclass(frozen=True, eq=False)
class Variation:
    """A shape is mean + scores · modes, in the template's side. `variances` are those of all the scores."""

    mean: Points
    modes: Float[np.ndarray, "modes n 3"]
    variances: Float[np.ndarray, " all"]


class _Entry(NamedTuple):
    is_sound: bool
    quality: float
    has_warning: bool
    reach: float
    card: str
    data: bytes


def collection_page(
    name: str,
    template: Surface,
    specimens: Iterable[Specimen],
    variation: Variation | None = None,
    unused: Mapping[str, Mapping[str, str]] | None = None,
) -> bytes:
    """Specimens are read one at a time. Under each heading, `unused` has files' names and their causes."""
    drawing = _Drawing(template)
    entries = sorted(map(drawing.entry, specimens), key=lambda entry: (entry.is_sound, entry.quality))
    lists = {heading: causes for heading, causes in (unused or {}).items() if causes}
    counts = {"registered": len(entries), "with a warning": sum(entry.has_warning for entry in entries)}
    counts |= {heading.lower(): len(causes) for heading, causes in lists.items()}
    data = {
        "template": drawing.skin(drawing.posed.mesh.faces, drawing.mesh.vertices),
        "pointRadius": point_radius(drawing.posed) or _BALL_RADIUS,
        # One wild registration must not shrink all the others.
        "reach": float(np.quantile([1, *(entry.reach for entry in entries)], 0.9, method="lower")),
        **(drawing.model(variation) if variation else {"modes": []}),
    }
    return page(
        "collection",
        [embedded(data), *(entry.data for entry in entries)],
        ("plot", "thumbnails"),
        title=f"Registered to {escaped(name)}",
        summary=escaped(", ".join(f"{count} {kind}" for kind, count in counts.items()) + "."),
        unused="".join(_listed(heading, causes) for heading, causes in lists.items()),
        cards="\n".join(entry.card for entry in entries),
    )


class _Drawing:
    """The template as it is drawn. Every shape gets its triangles, place, size and side."""

    def __init__(self, template: Surface) -> None:
        self.template = template
        self.mesh, self.rows = lightened(template)
        self.posed = pose(self.mesh)

    def entry(self, specimen: Specimen) -> _Entry:
        overlap = np.ones(len(specimen.registered)) if specimen.overlap is None else specimen.overlap
        absent = overlap <= 0.5
        place = self._fitted(specimen.registered, absent[self.rows], specimen.mirrored)
        vertices, scores, scan = place(specimen.registered[self.rows]), specimen.scores, specimen.scan
        has_scores = scores is not None and np.isfinite(scores).all()
        data = {
            "name": printable(specimen.name),
            "reach": (needs := reach(np.vstack([vertices, place(scan.vertices)]) if scan else vertices)),
            "registered": _form(vertices, absent[self.rows]),
            "scan": scan and _form(place(scan.vertices), scan.absent) | self.skin(scan.faces, scan.landings),
            "landmarks": pins(specimen.landmarks, place),
            "scores": [float(f"{score:.4g}") for score in np.asarray(scores)[:MOST_MODES]]
            if has_scores
            else None,
        }
        card = _card(
            specimen, f"has {shared_area(self.template, absent):.0%} of the template" if absent.any() else ""
        )
        is_sound = not (specimen.warning or specimen.left_out)
        return _Entry(is_sound, specimen.quality, bool(specimen.warning), needs, card, embedded(data))

    def model(self, variation: Variation) -> dict[str, Any]:
        place, mean = self._fitted(variation.mean, np.zeros(len(self.rows), bool)), variation.mean[self.rows]
        variances, modes = variation.variances.clip(0), variation.modes[:MOST_MODES]
        total = variances.sum() or 1.0
        return {
            "mean": {"vertices": _packed(place(mean))},
            "modes": [
                {
                    "name": f"PC {number} ({variance / total:.1%})",
                    "deviation": float(np.sqrt(variance)),
                    "offsets": _packed(place(mean + np.sqrt(variance) * mode[self.rows]) - place(mean)),
                }
                for number, (mode, variance) in enumerate(zip(modes, variances, strict=False), 1)
            ],
        }

    def skin(self, faces: Int[np.ndarray, "f 3"], places: Points) -> dict[str, str]:
        """Triangles, and the colours of their vertices' places on the template."""
        return {
            "faces": encoded(faces, "<u2"),
            "colours": encoded(position_colours(self.posed, places), "u1"),
        }

    def _fitted(
        self, points: Points, absent: Bool[np.ndarray, " drawn"], mirrored: bool = False
    ) -> Callable[[np.ndarray], np.ndarray]:
        """From the coordinates of `points` to the picture's. What a specimen lacks has no say."""
        side = MIRROR if mirrored else np.eye(3)
        weights = np.where(absent, 1e-9, 1.0)
        similarity = best_similarity(points[self.rows] @ side, self.posed.mesh.vertices, weights)
        return lambda others: similarity(others @ side)


def _form(vertices: Points, absent: Bool[np.ndarray, " n"]) -> dict[str, Any]:
    return {"vertices": _packed(vertices), "absent": encoded(absent, "u1") if absent.any() else None}


def _packed(points: Points) -> dict[str, Any]:
    step = float(np.abs(points).max()) / np.iinfo(np.int16).max or 1.0
    return {"step": step, "steps": encoded(np.round(points / step), "<i2")}


def _card(specimen: Specimen, share: str) -> str:
    """Its lines are also the caption of the large picture, which alone shows the hidden ones."""
    landmarks = specimen.landmarks or Landmarks.of([])
    missing = list(compress(landmarks.labels, ~landmarks.present))
    spread = np.nan_to_num(np.zeros(0) if specimen.spread is None else specimen.spread)
    widest = [f"{landmarks.labels[row]} ±{spread[row]:.2g}" for row in np.argsort(-spread)[:3] if spread[row]]
    lines = [
        ("", f"quality {specimen.quality:.2f}"),
        ('class="warning"', specimen.warning),
        ('class="warning"', specimen.left_out and f"not in the model: {specimen.left_out}"),
        ("", share),
        ("", missing and f"{len(missing)} of {len(landmarks)} landmarks missing"),
        ("hidden", missing and f"missing: {', '.join(missing)}"),
        ("hidden", widest and f"least certain: {', '.join(widest)}"),
        ('class="faint"', ", ".join([*specimen.notes, *["shown reflected"] * bool(specimen.mirrored)])),
    ]
    kind = "doubtful" * bool(specimen.warning) + " left-out" * bool(specimen.left_out)
    return (
        f'<button class="card {kind}" data-kind="{kind}"><canvas></canvas><b>{escaped(specimen.name)}</b>'
        + "".join(f"<span {attributes}>{escaped(text)}</span>" for attributes, text in lines if text)
        + "</button>"
    )


def _listed(heading: str, causes: Mapping[str, str]) -> str:
    items = "".join(f"<li><b>{escaped(name)}</b>: {escaped(cause)}</li>" for name, cause in causes.items())
    opened = "open" if len(causes) <= _MOST_LISTED else ""
    return (
        f"<details {opened}><summary>{escaped(heading)} ({len(causes)})</summary><ul>{items}</ul></details>"
    )
