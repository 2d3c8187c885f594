"""The files that a match is saved as."""

import logging
import os
import re
import shutil
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.files import atomic_write, write_text
from syncdiff_jax.mesh import save_mesh
from syncdiff_jax.mesh.load import obj_with_vertices
from syncdiff_jax.mesh.save import text_rows
from syncdiff_jax.results.matched import Matched
from syncdiff_jax.results.showing import PICTURES, picture_jobs

_NOT_ALWAYS_WRITTEN = ("registered.obj", "source_welded.off", "target_welded.off", *PICTURES)
OUTPUTS = ("match.npz", "match.mat", "map.txt", "transform.txt", "registered.ply", *_NOT_ALWAYS_WRITTEN)
# More would wait for the interpreter, and each holds a copy of a mesh.
_THREADS = 3

_log = logging.getLogger(__name__)


def check_output_folder(folder: Path) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing}: is a file, and the output must go into a folder")


def save_match(match: Matched, folder: Path, *, mat: bool, pictures: bool) -> None:
    check_output_folder(folder)
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
    try:
        # An earlier run's .mat file must not be left beside newer maps.
        jobs = _jobs(match, scratch, mat or (folder / "match.mat").exists())
        with ThreadPoolExecutor(_THREADS) as pool:
            list(pool.map(lambda job: job(), [*(picture_jobs(match, scratch) if pictures else []), *jobs]))
        _move(scratch, folder, [side.path for side in (match._source, match._target) if side.path])
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _move(scratch: Path, folder: Path, inputs: list[Path]) -> None:
    # match.npz goes last, so that a folder which has one is whole.
    names = sorted((path.name for path in scratch.iterdir()), key="match.npz".__eq__)
    kept, is_rerun = [path.resolve() for path in inputs], (folder / "match.npz").exists()
    if not is_rerun:
        # Scanners give these names to an OBJ's own material.
        beside = [path.parent for path in kept if path.suffix.lower() == ".obj"]
        kept += [place / name for place in beside for name in ("texture.mtl", "texture.png")]
    for path in (folder / name for name in names):
        if path.is_dir() or (path.exists() and path.resolve() in kept):
            kind = "a folder" if path.is_dir() else "an input"
            raise InputError(f"{path}: is {kind}, and an output has this name; choose another --out")
    for path in (folder / name for name in _NOT_ALWAYS_WRITTEN if is_rerun and name not in names):
        if path.is_file() and path.resolve() not in kept:
            path.unlink()
    for name in names:
        (scratch / name).replace(folder / name)


def _jobs(match: Matched, folder: Path, mat: bool) -> list[Callable[[], None]]:
    jobs: list[Callable[[], None]] = [
        partial(_save_maps, match, folder, mat),
        partial(save_mesh, folder / "registered.ply", match.registered_mesh, space=match._target.space),
    ]
    if (path := match._source.path) and path.suffix.lower() == ".obj":
        jobs.append(partial(_save_registered_obj, match, path, folder))
    for role, side in (("source", match._source), ("target", match._target)):
        if side.path and side.path.suffix.lower() == ".stl":
            jobs.append(partial(save_mesh, folder / f"{role}_welded.off", side.surface.original))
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
