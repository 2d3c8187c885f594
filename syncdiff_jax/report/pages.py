"""Filling in the HTML templates."""

import html
from collections.abc import Iterable
from importlib import resources
from itertools import chain
from pathlib import Path
from string import Template

from syncdiff_jax.files import atomic_write
from syncdiff_jax.report.text import printable


def escaped(text: str) -> str:
    """A user's text, for an element's content or a quoted attribute."""
    return html.escape(printable(text))


def resource(name: str) -> str:
    return (resources.files(__package__) / name).read_text("utf-8")


def save_page(path: Path, template: str, items: Iterable[str] = (), **markup: str) -> None:
    """`items` take the place of `$items` one by one, so that a long page is never in memory."""
    head, _, tail = resource(template).partition("$items")
    with atomic_write(path) as stream:
        parts = chain([Template(head).substitute(markup)], items, [Template(tail).substitute(markup)])
        stream.writelines(part.encode() for part in parts)
