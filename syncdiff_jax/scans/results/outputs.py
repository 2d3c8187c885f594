"""The names of a match's files, and the one that needs the source's own text."""

import logging
import os
import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
from jaxtyping import Float

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import obj_with_vertices
from syncdiff_jax.io.files import atomic_write
from syncdiff_jax.io.migrations import unrecorded_match
from syncdiff_jax.io.ownership import OutputFolder
from syncdiff_jax.scans.results.correspondence import Correspondence

# All that is written of a doubtful match: enough to check it, and to accept it later.
FOR_CHECKING = ("viewer.html", "preview.png", "match.npz")
PICTURES = (
    *("viewer.html", "preview.png", "texture.mtl", "texture.png"),
    *(f"{role}_{kind}" for role in ("source", "target") for kind in ("coloured.ply", "textured.obj")),
)
_ALWAYS = ("match.npz", "map.txt", "transform.txt", "registered.ply")
OUTPUTS = (*_ALWAYS, "match.mat", "registered.obj", "source_welded.off", "target_welded.off", *PICTURES)

_log = logging.getLogger(__name__)


def match_folder(folder: Path, inputs: Collection[Path]) -> OutputFolder:
    return OutputFolder(folder, "match", inputs, unrecorded_match(folder))


def match_names(source: Path | None, target: Path | None) -> list[str]:
    """What is written for these two files, pictures and `match.mat` aside."""
    kinds = [
        ("registered.obj", source, ".obj"),
        ("source_welded.off", source, ".stl"),
        ("target_welded.off", target, ".stl"),
    ]
    return [*_ALWAYS, *(name for name, path, kind in kinds if path and path.suffix.lower() == kind)]


def save_registered_obj(
    scratch: Path, source: Path, registered: Float[np.ndarray, "n 3"], maps: Correspondence
) -> None:
    def relinked(line: re.Match[bytes]) -> bytes:
        library = source.parent / os.fsdecode(line[1].strip())
        if not os.path.isfile(library):  # noqa: PTH113 (Path.is_file can raise)
            return line[0]
        try:
            return b"mtllib " + os.fsencode(os.path.relpath(library.resolve(), scratch.parent.resolve()))
        except ValueError:  # On another drive.
            return b"mtllib " + os.fsencode(library.resolve())

    try:
        content = obj_with_vertices(source, registered)
    except InputError as error:
        _log.warning("registered.obj is left out, since the source has changed: %s", error)
        return
    content = re.sub(rb"(?m)^mtllib[ \t]+(.+)", relinked, content)
    if maps.mirrored:
        faces = re.compile(rb"(?mi)^[ \t]*f[ \t]([^#\n]*)")
        content = faces.sub(lambda line: b" ".join([b"f", *line[1].split()[::-1]]), content)
    tag = f"SPACE={maps.target.space}".encode() if maps.target.space else b""
    with atomic_write(scratch / "registered.obj") as stream:
        stream.writelines([b"# %s\n" % tag if tag else b"", re.sub(rb"SPACE=(?:LPS|RAS)", b"", content)])
