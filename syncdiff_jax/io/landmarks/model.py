"""A list of landmarks, whatever file it came from, and the specimens that a file holds."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PureWindowsPath
from typing import Literal, NamedTuple
from unicodedata import normalize

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.frames import Space, converted, millimetres

# Landmark editor, Checkpoint, MorphoJ and Morpho write this for each coordinate of a missing point.
MISSING_CODE = 9999.0
MAX_LANDMARKS = 100_000
_HEADER_LINES = 1000
NAME_COLUMNS = ("label", "name", "landmark", "labels", "names", "landmarks", "lm")
DESCRIPTION_COLUMNS = ("description", "desc")


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Points in their file's order.

    Attributes:
        positions: a missing point is a row of NaN.
        space: the frame, if the file names one.
        vertices: for a list of vertex indices, those, from 0. A missing point has −1.
        unit: the file's unit in millimetres, by which `positions` have been multiplied.
        tool: where they came from, if that tool needs a table or JSON of its own kind back.
    """

    positions: Float[np.ndarray, "p 3"]
    names: tuple[str, ...] | None = None
    space: Space | None = None
    vertices: Int[np.ndarray, " p"] | None = None
    descriptions: tuple[str, ...] | None = None
    unit: float = 1.0
    tool: Literal["slicer", "scalismo"] | None = None

    @staticmethod
    def of(
        rows: ArrayLike,
        names: Sequence[str] | None = None,
        space: Space | None = None,
        descriptions: Sequence[str] | None = None,
    ) -> "Landmarks":
        """A point that lacks a coordinate or has the code is missing. Names that are all empty are none."""
        positions = np.array(rows, float).reshape(-1, 3)
        is_coded = (np.abs(positions) == MISSING_CODE).all(axis=1)
        positions[is_coded | ~np.isfinite(positions).all(axis=1)] = np.nan
        names, descriptions = (tuple(each) if each and any(each) else None for each in (names, descriptions))
        return Landmarks(positions, names, space, None, descriptions, tool="slicer" if space else None)

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def present(self) -> Bool[np.ndarray, " p"]:
        return np.isfinite(self.positions).all(axis=1)

    @property
    def labels(self) -> tuple[str, ...]:
        """What to call each point: its name, or else its number from 1."""
        return tuple(name or str(number) for number, name in enumerate(self.names or [""] * len(self), 1))

    @property
    def notes(self) -> tuple[str, ...]:
        return self.descriptions or ("",) * len(self)

    def in_space(self, space: Space) -> "Landmarks":
        """Points that name no frame are taken to be in this one already."""
        return replace(self, positions=converted(self.positions, self.space or space, space), space=space)

    def scaled(self, factor: float) -> "Landmarks":
        with np.errstate(all="ignore"):
            return replace(self, positions=Landmarks.of(self.positions * factor).positions)

    def from_unit(self, unit: str) -> "Landmarks":
        factor = millimetres(unit)
        return replace(self.scaled(factor), unit=factor)


class Specimen(NamedTuple):
    """`names` are all that the file calls it, the likeliest first."""

    names: tuple[str, ...]
    landmarks: Landmarks

    @property
    def name(self) -> str:
        return next(filter(None, self.names), "")


def is_long(text: str) -> bool:
    """Whether it has more rows than one specimen may, which shows long before they could all be read."""
    return sum(map(bool, text.split("\n"))) > MAX_LANDMARKS + _HEADER_LINES


def too_many() -> InputError:
    return InputError(f"has more than the limit of {MAX_LANDMARKS:,} points for a specimen")


def pick(specimens: Sequence[Specimen], mesh: str) -> Landmarks:
    """The only specimen, or the one that has the name of the `mesh`'s file."""
    if len(specimens) < 2:
        return specimens[0].landmarks if specimens else Landmarks.of([])
    for rank in range(max(len(each.names) for each in specimens)):
        found = named_like(["".join(each.names[rank : rank + 1]) for each in specimens], mesh)
        if len(found) == 1:
            return specimens[found[0]].landmarks
    names = [each.name for each in specimens if each.name]
    listed = ", ".join(map(repr, names[:3])) + ", …" * (len(names) > 3) if names else "without names"
    raise InputError(
        f"holds {len(specimens):,} specimens ({listed}), and no single one has "
        f"the mesh's name{f' {mesh!r}' * bool(mesh)}; give it that name, or a file of its own"
    )


def loose(name: str) -> str:
    """The same for spellings that differ in letter case, Unicode form or the signs between words."""
    return re.sub(r"[\W_]+", " ", normalize("NFKC", name).casefold())


def named_like(names: Sequence[str], mesh: str) -> list[int]:
    """The closest matches. A name may be a path from Windows, or have other signs for its spaces."""

    def stem(name: str) -> str:
        # The end of "skull.2" is no suffix.
        return re.sub(r"(\.[a-z]\w*)?(\.gz)?$", "", PureWindowsPath(name).name, count=1, flags=re.IGNORECASE)

    for plain in (str, loose):
        for keys in (list(map(plain, names)), [plain(stem(name)) for name in names]):
            for wanted in (plain(mesh), plain(stem(mesh))):
                if wanted.strip() and wanted in keys:
                    return [place for place, key in enumerate(keys) if key == wanted]
    return []


def coordinates(cells: Sequence[str], where: str) -> list[float]:
    """Three numbers, with decimal points or commas. An empty cell or `NA` is NaN."""
    if len(cells) != 3:
        raise InputError(f"{where}: a point needs 3 coordinates, not {len(cells)}")
    try:
        return [np.nan if cell.strip() in ("", "NA") else float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        raise InputError(f"{where}: {' '.join(cells)[:60]!r} is not three numbers") from None


def one_line(name: str) -> str:
    """Without what breaks a row or is barred from XML."""
    return re.sub("[\x00-\x1f\ud800-\udfff\ufeff\ufffe\uffff]", " ", name).strip()
