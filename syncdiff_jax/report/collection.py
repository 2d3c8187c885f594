"""One offline page on a registered collection: what failed, what is doubtful, and how the shapes vary."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from syncdiff_jax.report.pages import escaped, save_page
from syncdiff_jax.report.pictures import thumbnail

__all__ = ["Card", "save_collection_page", "thumbnail"]

_WIDTH, _HEIGHT, _MARGIN = 560, 400, 32


@dataclass(frozen=True)
class Card:
    """One registered mesh. `route` says how the template reached it, and `picture` is a PNG or its file."""

    name: str
    picture: bytes | Path
    quality: float
    warning: str | None = None
    route: str = ""


def save_collection_page(
    path: Path,
    template: str,
    cards: Sequence[Card],
    failed: Sequence[tuple[str, str]] = (),
    scores: Float[np.ndarray, "cards components"] | None = None,
    shares: Sequence[float] | Float[np.ndarray, " components"] | None = None,
) -> None:
    """`failed` has a name and a cause for each file; `shares` are the components' shares of the variance."""
    order = sorted(range(len(cards)), key=lambda row: (not cards[row].warning, cards[row].quality))
    doubtful = sum(bool(card.warning) for card in cards)
    causes = "".join(f"<li><b>{escaped(name)}</b>: {escaped(cause)}</li>" for name, cause in failed)
    save_page(
        path,
        "collection.html",
        title=f"Registered to {escaped(template)}",
        summary=f"{len(cards)} registered, {doubtful} with a warning, {len(failed)} failed. "
        "Spots of one colour correspond.",
        failed=f'<section id="failed"><h2>Failed</h2><ul>{causes}</ul></section>' if failed else "",
        plots=_plots(cards, scores, shares) if scores is not None and len(cards) > 1 and scores.size else "",
        items=(_figure(row, cards[row]) for row in order),
    )


def _figure(row: int, card: Card) -> str:
    picture = card.picture.read_bytes() if isinstance(card.picture, Path) else card.picture
    notes = [("", f"quality {card.quality:.2f}"), ("faint", card.route), ("warning", card.warning)]
    lines = "".join(f'<div class="{kind}">{escaped(text)}</div>' for kind, text in notes if text)
    return (
        f'<figure id="mesh-{row}" class="{"doubtful" if card.warning else ""}">'
        f'<img alt="" src="data:image/png;base64,{base64.b64encode(picture).decode()}">'
        f"<figcaption><b>{escaped(card.name)}</b>{lines}</figcaption></figure>\n"
    )


def _plots(
    cards: Sequence[Card], scores: Float[np.ndarray, "n c"], shares: Sequence[float] | np.ndarray | None
) -> str:
    """The first component against the second and the third. All axes have one scale, so distances compare."""
    count = scores.shape[1]
    scores = np.nan_to_num(np.pad(scores[:, :3], [(0, 0), (0, max(2 - count, 0))]))
    names = [
        f"PC {index + 1}" + ("" if shares is None else f" ({shares[index]:.0%} of the variance)")
        for index in range(min(count, 3))
    ]
    room = np.array([_WIDTH, _HEIGHT, _HEIGHT])[: scores.shape[1]] / 2 - _MARGIN - 10
    scores = scores / ((np.abs(scores) / room).max() or 1.0)
    plots = [
        _scatter(cards, scores[:, [0, up]], names[0], names[up] if up < count else "")
        for up in range(1, scores.shape[1])
    ]
    return (
        '<h2>Principal components of shape</h2><p class="faint">Point at a dot for its name; click it to see '
        f"the mesh. Red ones have a warning.</p>{''.join(plots)}"
    )


def _scatter(cards: Sequence[Card], offsets: Float[np.ndarray, "n 2"], across: str, up: str) -> str:
    x, y, right, bottom = _WIDTH / 2, _HEIGHT / 2, _WIDTH - _MARGIN, _HEIGHT - _MARGIN
    dots = "".join(
        f'<a href="#mesh-{row}"><circle cx="{x + dx:.1f}" cy="{y - dy:.1f}" r="5" '
        f'class="{"doubtful" if card.warning else ""}"><title>{escaped(card.name)}</title></circle></a>'
        for row, (card, (dx, dy)) in enumerate(zip(cards, offsets, strict=True))
    )
    return (
        f'<svg width="{_WIDTH}" viewBox="0 0 {_WIDTH} {_HEIGHT}">'
        f'<rect x="{_MARGIN}" y="{_MARGIN}" width="{right - _MARGIN}" height="{bottom - _MARGIN}"/>'
        f'<line x1="{_MARGIN}" x2="{right}" y1="{y}" y2="{y}"/>'
        f'<line x1="{x}" x2="{x}" y1="{_MARGIN}" y2="{bottom}"/>'
        f'<text x="{x}" y="{_HEIGHT - 10}">{across}</text>'
        f'<text transform="translate(20 {y}) rotate(-90)">{up}</text>{dots}</svg>'
    )
