"""Putting a page together from the files in `web/`, with everything that it needs inside it."""

import base64
import html
import json
from collections.abc import Callable, Mapping, Sequence
from importlib import resources
from itertools import compress
from string import Template
from typing import Any

import numpy as np

from syncdiff_jax.formats.landmarks import Landmarks
from syncdiff_jax.report.text import printable

_SHARED_SCRIPTS = ("data", "camera", "renderer", "gestures", "view")


def page(name: str, data: Mapping[str, Any], scripts: Sequence[str] = (), **markup: str) -> bytes:
    """`markup` fills `name`.html and has the `title`. Users' text is `escaped` there, and plain in `data`."""
    return (
        Template(_resource("page.html"))
        .substitute(
            title=markup["title"],
            style=_resource("page.css") + _resource(f"{name}.css"),
            body=Template(_resource(f"{name}.html")).substitute(markup),
            # Without a "<", no text can end the element.
            data=json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c"),
            script="\n".join(_resource(f"{each}.js") for each in (*_SHARED_SCRIPTS, *scripts, name)),
        )
        .encode()
    )


def escaped(text: str) -> str:
    """A user's text, for an element's content or a quoted attribute."""
    return html.escape(printable(text))


def encoded(array: np.ndarray, dtype: str) -> str:
    return base64.b64encode(array.astype(dtype).tobytes()).decode()


def pins(landmarks: Landmarks | None, place: Callable[[np.ndarray], np.ndarray]) -> dict[str, list]:
    """The landmarks that are present, in the picture's coordinates."""
    landmarks = landmarks or Landmarks.of([])
    return {
        "points": place(landmarks.positions[landmarks.present]).round(4).tolist(),
        "labels": [printable(label) for label in compress(landmarks.labels, landmarks.present)],
    }


def _resource(name: str) -> str:
    return (resources.files(__package__) / "web" / name).read_text("utf-8")
