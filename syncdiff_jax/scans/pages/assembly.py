"""Putting a page together from the files in `web/`, with everything that it needs inside it."""

import base64
import html
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import resources
from itertools import compress
from string import Template
from typing import Any

import numpy as np

from syncdiff_jax.io.landmarks.model import Landmarks
from syncdiff_jax.io.sheets import printable

_SHARED_SCRIPTS = ("data", "camera", "renderer", "gestures", "view")


def page(name: str, data: Iterable[bytes], scripts: Sequence[str] = (), **markup: str) -> bytes:
    """`markup` fills `name`.html and has the `title`. The scripts find the `embedded` data in its order."""
    head, tail = _resource("page.html").split("$data")
    head = Template(head).substitute(
        title=markup["title"],
        style=_resource("page.css") + _resource(f"{name}.css"),
        body=Template(_resource(f"{name}.html")).substitute(markup),
    )
    script = "\n".join(_resource(f"{each}.js") for each in (*_SHARED_SCRIPTS, *scripts, name))
    return b"".join([head.encode(), *data, Template(tail).substitute(script=script).encode()])


def embedded(data: Mapping[str, Any]) -> bytes:
    """Users' text is safe in it: without a "<", nothing can end the element."""
    text = json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    return f'<script type="application/json" class="data">{text}</script>\n'.encode()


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
