"""All that is known about what earlier releases stored. The other modules see only today's formats.

Releases before `.syncdiff.json` kept no checksums. The `unrecorded_*` functions name the files that such a
release evidently wrote in a folder, for `OutputFolder.unrecorded`.
"""

from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.landmarks.kinds import read_landmarks
from syncdiff_jax.io.ownership import OutputFolder
from syncdiff_jax.io.reading import read_json, read_npz

_ROLES = ("source", "target"), ("target", "source")
_MAPS = ("match.npz", "map.txt", "transform.txt", "registered.ply", "match.mat")
# Each was written only if this mesh's file had this suffix.
_COPIES = {
    "registered.obj": ("source", ".obj"),
    "source_welded.off": ("source", ".stl"),
    "target_welded.off": ("target", ".stl"),
}
_PICTURES = (
    *("viewer.html", "preview.png", "texture.mtl", "texture.png"),
    *(f"{role}_{kind}" for role, _ in _ROLES for kind in ("coloured.ply", "textured.obj")),
)
_FIRST_STUDY_FILES = ("register.json", "quality.csv", "registered.npy", "mean.ply", "index.html")


def checked_version(path: Path, stored: dict[str, Any], newest: int) -> int:
    if (version := int(stored["format_version"])) > newest:
        raise InputError(
            f"{path}: has format version {version}, and this release reads up to {newest}; "
            "upgrade syncdiff-jax"
        )
    return version


def upgraded_match(folder: Path, stored: dict[str, Any], load_mesh: Callable[[Path], Any]) -> dict[str, Any]:
    """The arrays of a `match.npz`, with every key that `transfer` reads."""
    if stored["format_version"] == 1:
        stored = stored | _from_vertex_maps(folder, stored, load_mesh)
    # These came later within version 2.
    later: dict[str, Any] = {"accepted": False}
    for role, other in _ROLES:
        later[f"{role}_name"] = f"the {role}"
        later[f"{role}_overlap"] = np.ones(len(stored[f"{role}_to_{other}"]), np.float32)
    return later | stored


def _from_vertex_maps(
    folder: Path, stored: dict[str, Any], load_mesh: Callable[[Path], Any]
) -> dict[str, Any]:
    """Version 1 has its meshes only in the coloured files, and warned of a quality under 0.85."""
    if not all((folder / f"{role}_coloured.ply").is_file() for role, _ in _ROLES):
        raise InputError(
            f"{folder}: an earlier release wrote it, and its *_coloured.ply are gone; match again"
        )
    meshes = {role: load_mesh(folder / f"{role}_coloured.ply") for role, _ in _ROLES}
    added: dict[str, Any] = {
        "mirrored": False,
        "warning": "the map is probably bad" if stored["quality"] < 0.85 else "",
    }
    for role, other in _ROLES:
        matches = stored[f"{role}_to_{other}"]
        if len(matches) != len(meshes[role].vertices) or matches.max() >= len(meshes[other].vertices):
            raise InputError(f"{folder}: its coloured meshes are not those of its match.npz; match again")
        added |= {
            f"{role}_vertices": meshes[role].vertices,
            f"{role}_faces": meshes[role].faces,
            f"{role}_space": "",
            f"on_{other}_faces": np.full(len(matches), -1),
            f"on_{other}_corners": np.repeat(matches[:, None], 3, axis=1),
            f"on_{other}_weights": np.tile([1.0, 0.0, 0.0], (len(matches), 1)),
        }
    return added


def upgraded_state(arrays: dict[str, Any], fresh_optimiser: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """A checkpoint's arrays by dotted name. Versions 1 and 2 kept Adam's moments for every optimiser."""
    moments = {
        name[4:].replace(".", "/"): array for name, array in arrays.items() if name.startswith("adam.")
    }
    if not moments:
        return arrays
    return arrays | {
        f"opt_state.{name}": next((array for end, array in moments.items() if name.endswith(end)), first)
        for name, first in fresh_optimiser().items()
    }


def upgraded_model(stored: dict[str, Any]) -> dict[str, Any]:
    """The arrays of a study's `model.npz`."""
    return {"size_spread": 0.0} | stored


def upgraded_study(out: Path, stored: dict[str, Any]) -> dict[str, Any]:
    """A `register.json`. Before version 3 it had no `settings`, so they are read off the results."""
    if stored["format_version"] >= 3:
        return stored
    # Version 1 forgot the meshes that had been removed.
    removed = [path.name.removesuffix("-done.npz") for path in (out / ".work").glob("*-done.npz")]
    folders = [out / name for name in stored.get("names", ()) if (out / name).is_dir()]
    files = {name for folder in folders for name in OutputFolder(folder, "register").names()}
    if folders and not files:
        files = set.intersection(*({path.name for path in folder.glob("[!.]*")} for folder in folders))
    settings = {
        "carry": sorted(files - {*_MAPS, *_COPIES}),
        "keep_size": bool(_arrays(out / "model.npz").get("keeps_size")),
    }
    return stored | {"folders": [*stored.get("folders", ()), *removed], "settings": settings}


def unrecorded_match(folder: Path) -> list[str]:
    stored = _arrays(folder / "match.npz")
    if not {"format_version", "source_to_target"} <= set(stored):
        return []
    copies = [
        name
        for name, (role, suffix) in _COPIES.items()
        if str(stored.get(f"{role}_name", suffix)).lower().endswith(suffix)
    ]
    return [*_MAPS, *copies, *_PICTURES * (folder / "viewer.html").exists()]


def unrecorded_study(out: Path, names: Collection[str]) -> list[str]:
    """Of the files that belong to the study as a whole. `names` are those that this run writes."""
    if (version := _fields(out / "register.json").get("format_version")) != 1:
        return list(names) if version else []
    had_landmarks = any("landmarks_0" in _arrays(path) for path in (out / ".work").glob("*-done.npz"))
    return [*_FIRST_STUDY_FILES, *["landmarks.tps"] * (had_landmarks or "landmarks.tps" in names)]


def unrecorded_specimen(folder: Path, values: Collection[str], landmarks: Collection[str]) -> list[str]:
    """Of a specimen's folder, to which these files are transferred. Corrected landmarks are the user's."""
    if OutputFolder(folder, "register").names() or not (names := unrecorded_match(folder)):
        return []
    return [*names, *values, *(name for name in landmarks if not _shows_correction(folder / name))]


def _shows_correction(path: Path) -> bool:
    """The step's record still says where the landmarks were transferred."""
    folder = path.parent
    records = [_arrays(folder.parent / ".work" / f"{folder.name}-{step}.npz") for step in ("done", "result")]
    if f"{path.name} corrected" in str(records[1].get("corrections", "")):
        return True
    written = [points for each in records for key, points in each.items() if key.startswith("landmarks_")]
    match = _arrays(folder / "match.npz")
    with suppress(InputError, KeyError):
        found = read_landmarks(path, match["target_vertices"], str(match["target_name"]))
        positions = found.in_space(match["target_space"].item() or "LPS").positions
        is_same = (
            each.shape == positions.shape and np.allclose(each, positions, 1e-9, 0, True) for each in written
        )
        # A list of indices has only the vertex next to each point.
        return bool(written) and found.vertices is None and not any(is_same)
    return False


def unrecorded_run(workdir: Path) -> list[str]:
    """Of `train` and `evaluate`."""
    is_trained = {"format_version", "train"} <= set(_fields(workdir / "config.json"))
    is_scored = {"format_version", "config"} <= set(_fields(workdir / "metrics.json"))
    scores = ["metrics.json", "pairs.csv", "pck.png", "transfer.png"]
    return ["config.json", "weights.npz"] * is_trained + scores * is_scored


def unrecorded_ablations(workdir: Path) -> list[str]:
    path = workdir / "ablations.md"
    return [path.name] * (path.is_file() and b"The paper, on TOPKIDS" in path.read_bytes())


def _fields(path: Path) -> dict[str, Any]:
    with suppress(InputError):
        return read_json(path)
    return {}


def _arrays(path: Path) -> dict[str, Any]:
    with suppress(InputError):
        return read_npz(path)
    return {}
