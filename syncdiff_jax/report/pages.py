"""Filling in the HTML templates."""

import html
from importlib import resources
from pathlib import Path
from string import Template

from syncdiff_jax.files import write_text
from syncdiff_jax.report.text import printable


def escaped(text: str) -> str:
    """A user's text, for an element's content or a quoted attribute."""
    return html.escape(printable(text))


def resource(name: str) -> str:
    return (resources.files(__package__) / name).read_text("utf-8")


def save_page(path: Path, template: str, **markup: str) -> None:
    write_text(path, Template(resource(template)).substitute(markup))
