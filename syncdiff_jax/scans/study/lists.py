"""The lists in which a user excludes specimens, accepts them, and gives their sides."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from unicodedata import normalize

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.reading import decode, naming
from syncdiff_jax.scans.results.gaps import listed

LISTS = EXCLUDE, ACCEPT, SIDES = "exclude.txt", "accept.txt", "sides.txt"
_SIDES = {"left": "left", "l": "left", "right": "right", "r": "right"}
_SIGNS = '#,;\t "'

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Lists:
    """By name: the reason for each exclusion and acceptance, and each side that is known."""

    excluded: dict[str, str]
    accepted: dict[str, str]
    sides: dict[str, str]

    def mirror_of(self, name: str, template: str, otherwise: str) -> str:
        """Whether the template is reflected onto this specimen, as `match` takes it."""
        if name not in self.sides:
            return otherwise
        if template not in self.sides:
            raise InputError(
                f"{SIDES}: needs the template's side too; add `{template} left` or `{template} right`"
            )
        return "no" if self.sides[name] == self.sides[template] else "yes"


def read_lists(out: Path, meshes: Mapping[str, Path]) -> Lists:
    """A line has a name or a file's name, then the side in `sides.txt`, and then any `# remark`."""
    excluded, accepted = (
        {
            name: rest.strip(_SIGNS) or f"listed in {file}"
            for name, rest in _lines(out / file, meshes, "#,;\t")
        }
        for file in (EXCLUDE, ACCEPT)
    )
    sides: dict[str, str] = {}
    for name, rest in _lines(out / SIDES, meshes, "#,;\t "):
        if not (side := _SIDES.get(rest.partition("#")[0].strip(_SIGNS).lower())):
            raise InputError(f"{out / SIDES}: {name} must be followed by left or right, not {rest.strip()!r}")
        if sides.setdefault(name, side) != side:
            raise InputError(f"{out / SIDES}: calls {name} both left and right")
    return Lists(excluded, accepted, sides)


def loosely(name: str) -> str:
    """Without case, quotes and the differences between Unicode's forms."""
    return normalize("NFKC", name).strip().strip("\"'").casefold()


def _lines(path: Path, meshes: Mapping[str, Path], separators: str) -> Iterator[tuple[str, str]]:
    """The mesh that each line names, and the rest of the line."""
    if not path.exists():
        return
    with naming(path):
        lines = decode(path.read_bytes()).splitlines()
    exact, loose, unknown = {file.name: name for name, file in meshes.items()}, defaultdict(set), []
    exact |= {name: name for name in meshes}
    for spelling, name in exact.items():
        loose[loosely(spelling)].add(name)
    for line in lines:
        # A name may hold any of the separators itself, so the longest that fits is taken.
        ends = [sign.start() for sign in re.finditer(f"[{separators}]|$", line[:1024])]
        if end := max((end for end in ends if loosely(line[:end]) in loose), default=0):
            spelling = line[:end].strip()
            name, *others = [exact[spelling]] if spelling in exact else sorted(loose[loosely(spelling)])
            if others:
                raise InputError(f"{path}: {spelling!r} may mean {name!a} or {others[0]!a}; rename one mesh")
            yield name, line[end:]
        elif text := line.partition("#")[0].strip(_SIGNS):
            unknown.append(text)
    if unknown:
        _log.warning("%s: no mesh is called %s", path, listed(unknown))
