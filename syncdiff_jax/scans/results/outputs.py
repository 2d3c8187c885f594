"""The files that a match is saved as."""

import logging
import os
import re
import zipfile
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import obj_with_vertices
from syncdiff_jax.geometry.save import save_mesh, text_rows
from syncdiff_jax.io.files import atomic_write, write_text
from syncdiff_jax.io.ownership import OutputFolder
from syncdiff_jax.scans.results.matched import Matched
from syncdiff_jax.scans.results.previews import PICTURES, picture_jobs

_ALWAYS = ("match.npz", "map.txt", "transform.txt", "registered.ply")
OUTPUTS = (*_ALWAYS, "match.mat", "registered.obj", "source_welded.off", "target_welded.off", *PICTURES)
# More would wait for the interpreter, and each holds a copy of a mesh.
_THREADS = 3

_log = logging.getLogger(__name__)


def check_match_folder(
    folder: Path, source: Path, target: Path, *, mat: bool, inputs: Collection[Path]
) -> None:
    """Refuses, before any work, a folder that `save_match` would refuse."""
    names = [*match_names(source, target), *PICTURES, *["match.mat"] * mat]
    _folder(folder, inputs).check(names)


def save_match(
    match: Matched,
    folder: Path,
    *,
    mat: bool,
    pictures: bool,
    ascii: bool = False,
    inputs: Collection[Path] = (),
) -> None:
    """`inputs` are the files that were read besides the two meshes."""
    outputs = _folder(folder, [*inputs, *(side.path for side in (match._source, match._target) if side.path)])
    with outputs.writing(last="match.npz") as scratch:
        write_match(match, scratch, mat=mat or "match.mat" in outputs.names(), pictures=pictures, ascii=ascii)


def write_match(
    match: Matched, scratch: Path, *, mat: bool = False, pictures: bool = False, ascii: bool = False
) -> None:
    """Fills the folder that `OutputFolder.writing` yields."""
    jobs = [*(picture_jobs(match, scratch) if pictures else []), *_jobs(match, scratch, mat, ascii)]
    with ThreadPoolExecutor(_THREADS) as pool:
        list(pool.map(lambda job: job(), jobs))


def match_names(source: Path | None, target: Path | None) -> list[str]:
    """What is written for these two files, pictures and `match.mat` aside."""
    kinds = [
        ("registered.obj", source, ".obj"),
        ("source_welded.off", source, ".stl"),
        ("target_welded.off", target, ".stl"),
    ]
    return [*_ALWAYS, *(name for name, path, kind in kinds if path and path.suffix.lower() == kind)]


def unrecorded_match(folder: Path) -> list[str]:
    """The files that go with the folder's `match.npz`, if that is one of ours."""
    try:
        with (folder / "match.npz").open("rb") as stream, np.load(stream) as stored:
            if not {"format_version", "source_to_target"} <= set(stored):
                return []
            files = [Path(str(stored.get(f"{role}_name", ""))) for role in ("source", "target")]
            names = match_names(*files) if "source_name" in stored else list(OUTPUTS)
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile):
        return []
    return [*names, "match.mat", *(PICTURES if (folder / "viewer.html").exists() else ())]


def _folder(folder: Path, inputs: Collection[Path]) -> OutputFolder:
    return OutputFolder(folder, "match", inputs, unrecorded_match(folder))


def _jobs(match: Matched, folder: Path, mat: bool, ascii: bool) -> list[Callable[[], None]]:
    names = match_names(match._source.path, match._target.path)
    jobs: list[Callable[[], None]] = [
        partial(_save_maps, match, folder, mat),
        partial(
            save_mesh,
            folder / "registered.ply",
            match.registered_mesh,
            space=match._target.space,
            ascii=ascii,
        ),
    ]
    if match._source.path and "registered.obj" in names:
        jobs.append(partial(_save_registered_obj, match, match._source.path, folder))
    for name, side in (("source_welded.off", match._source), ("target_welded.off", match._target)):
        if name in names:
            jobs.append(partial(save_mesh, folder / name, side.surface.original))
    return jobs


def _save_maps(match: Matched, folder: Path, mat: bool) -> None:
    write_text(folder / "map.txt", text_rows("%d\n", match.source_to_target).decode())
    write_text(folder / "transform.txt", text_rows("%r %r %r %r\n", match.transform).decode())
    with atomic_write(folder / "match.npz") as stream:
        np.savez(stream, **_arrays(match, first_index=0))
    if mat:
        import scipy.io

        scipy.io.savemat(folder / "match.mat", _arrays(match, first_index=1), oned_as="column")


def _arrays(match: Matched, first_index: int) -> dict[str, Any]:
    return {
        **match.correspondence.arrays(first_index),
        "registered": match.registered,
        "transform": match.transform,
        "mirrored": match.mirrored,
        "method": match.method,
        "warning": match.warning or "",
        "confidence": match.confidence,
        "quality": match.quality,
        "functional_map": match.functional_map,
        "source_basis": match._bases[0],
        "target_basis": match._bases[1],
        "source_basis_vertices": match._source.surface.to_file + first_index,
        "target_basis_vertices": match._target.surface.to_file + first_index,
    }


def _save_registered_obj(match: Matched, source: Path, scratch: Path) -> None:
    def relinked(line: re.Match[bytes]) -> bytes:
        library = source.parent / os.fsdecode(line[1].strip())
        if not os.path.isfile(library):  # noqa: PTH113 (Path.is_file can raise)
            return line[0]
        try:
            return b"mtllib " + os.fsencode(os.path.relpath(library.resolve(), scratch.parent.resolve()))
        except ValueError:  # On another drive.
            return b"mtllib " + os.fsencode(library.resolve())

    try:
        content = obj_with_vertices(source, match.registered)
    except InputError as error:
        _log.warning("registered.obj is left out, since the source has changed: %s", error)
        return
    content = re.sub(rb"(?m)^mtllib[ \t]+(.+)", relinked, content)
    if match.mirrored:
        faces = re.compile(rb"(?mi)^[ \t]*f[ \t]([^#\n]*)")
        content = faces.sub(lambda line: b" ".join([b"f", *line[1].split()[::-1]]), content)
    tag = f"SPACE={match._target.space}".encode() if match._target.space else b""
    with atomic_write(scratch / "registered.obj") as stream:
        stream.writelines([b"# %s\n" % tag if tag else b"", re.sub(rb"SPACE=(?:LPS|RAS)", b"", content)])
