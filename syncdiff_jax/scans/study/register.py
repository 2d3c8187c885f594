"""One template on every mesh of a folder."""

import json
import logging
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.load import mesh_name
from syncdiff_jax.io.files import locked, write_text
from syncdiff_jax.io.meshes.volumes import Label
from syncdiff_jax.io.ownership import EARLIER, OutputFolder, check_folder
from syncdiff_jax.scans.results.landmarks import Placed, place_landmarks
from syncdiff_jax.scans.results.outputs import OUTPUTS, match_names
from syncdiff_jax.scans.results.transfer import Cargo, read_cargo
from syncdiff_jax.scans.study.atlas import ATLAS, LANDMARK_FILES, save_atlas
from syncdiff_jax.scans.study.corrections import EXCLUSIONS, find_guide, is_guide, read_exclusions
from syncdiff_jax.scans.study.cycles import choose_neighbours, most_central
from syncdiff_jax.scans.study.members import Member, describe, find_meshes
from syncdiff_jax.scans.study.processes import for_each, worker_pool
from syncdiff_jax.scans.study.resuming import (
    REGISTER_VERSION,
    WORK,
    digest_of,
    forget_others,
    had_landmarks,
    read_earlier,
)
from syncdiff_jax.scans.study.subfolders import Subfolders
from syncdiff_jax.scans.study.workers import Job, find_route, finish

PathLike = str | os.PathLike[str]
# Runs a step with each mesh's arguments, under a label for the progress bar.
Each = Callable[[str, Callable[..., Any], Mapping[str, tuple]], dict[str, Any]]
_VERSION_1_FILES = ("register.json", "quality.csv", "registered.npy", "mean.ply", "index.html")

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Collection:
    """What `register` did. `names` are in the order of the rows of `registered.npy`, and key the rest.

    Attributes:
        modelled: those in the mean and the model: the whole ones without a warning.
        excluded: the meshes that `exclude.txt` names, with its reasons.
        passed_over: the folder's other files, with the cause.
    """

    template: Path
    names: tuple[str, ...]
    quality: dict[str, float]
    warnings: dict[str, str]
    failed: dict[str, str]
    modelled: tuple[str, ...] = ()
    excluded: dict[str, str] = field(default_factory=dict)
    passed_over: dict[str, str] = field(default_factory=dict)


def register(
    folder: PathLike,
    *,
    out: PathLike,
    template: PathLike | None = None,
    carry: Sequence[PathLike] = (),
    mirror: str = "auto",
    keep_size: bool = False,
    label: Label = None,
    ascii: bool = False,
) -> Collection:
    """Lays a template on each mesh of `folder`, and writes `out`. Called again, it does only what is missing.

    A mesh that cannot be used does not stop the others: see the result's `failed`.

    Args:
        template: a mesh, in `folder` or not. By default a central one of the folder.
        carry: files of the template's landmarks, labels, values or colours, to be put on every mesh.
        mirror: `auto` reflects the template where that is clearly right, and `no` never does.
        keep_size: leave size in the shape model.
        label: which label of each segmentation is meant: a value, a segment's name, or `all`.
        ascii: write PLY files as text, which geomorph needs.
    """
    folder, out = Path(folder).expanduser(), Path(out).expanduser()
    files = [Path(each).expanduser() for each in ([carry] if isinstance(carry, str | os.PathLike) else carry)]
    given = [Path(template).expanduser()] if template is not None else []
    if mirror not in ("auto", "no"):
        raise InputError(f"mirror must be auto or no, not {mirror!r}")
    if files and not given:
        raise InputError(f"{files[0]}: belongs to one mesh; name that mesh with --template")
    check_folder(out)
    taken = (*ATLAS, *LANDMARK_FILES, EXCLUSIONS, EARLIER)
    paths, passed_over = find_meshes(folder, out, 1 if given else 2, [*files, *given], taken)
    inputs = [
        path for path in (*paths.values(), *files, *given) if path.resolve().is_relative_to(out.resolve())
    ]
    failed: dict[str, str] = {}
    with locked(out, "--out"), threadpool_limits(1), worker_pool() as pool:
        earlier, excluded = read_earlier(out), read_exclusions(out, paths)
        paths = {name: path for name, path in paths.items() if name not in excluded}
        chosen = describe(mesh_name(given[0]), given[0], label, out) if given else None
        subfolders = Subfolders(out, _cargo(files, chosen) if chosen else (), inputs, earlier.folders)
        atlas = _checked_atlas(out, inputs, earlier.version, subfolders.cargo)
        _check_subfolders(subfolders, paths, chosen)

        each = partial(for_each, pool, failed)
        members = each("reading", describe, {name: (name, path, label, out) for name, path in paths.items()})
        _check_any(members, folder, failed)
        if not chosen:
            _check_subfolders(subfolders, paths, chosen := _central(members, earlier.template))
        _log.info("the template is %s", chosen.path)
        record = {"format_version": REGISTER_VERSION, "template": chosen.name}
        with atlas.writing(keep_others=True) as scratch:
            _save_record(scratch, record | {"folders": sorted({*earlier.folders, *members})})

        digests = tuple(digest_of(cargo.path) for cargo in subfolders.cargo)
        job = Job(subfolders, chosen, mirror == "auto", _guide_of(chosen, subfolders), digests, ascii)
        records = each("registering", finish, _ways(job, members, each))
        _check_any(records, folder, failed)
        for name in sorted({*earlier.folders, *members} - {*records}):
            subfolders.of(name)[0].clear()

        unused = {"failed": failed, "excluded": excluded, "passed_over": passed_over}
        with atlas.writing(last="index.html") as scratch:
            entries = save_atlas(scratch, chosen, records, subfolders.cargo, unused, keep_size, ascii)
            _save_record(scratch, record | {"names": list(records), **unused})
        needed = {out / WORK / f"{member.digest}.npz" for member in (chosen, *members.values())}
        forget_others(out, {*needed, *records.values(), *map(job.route_of, members.values())})
    return Collection(
        chosen.path,
        tuple(records),
        {entry.name: entry.quality for entry in entries},
        {entry.name: entry.warning for entry in entries if entry.warning},
        modelled=tuple(entry.name for entry in entries if not entry.left_out),
        **unused,
    )


def _cargo(files: Sequence[Path], template: Member) -> tuple[Cargo, ...]:
    own = template.input
    cargo = tuple(read_cargo(path, own.surface.original, own.name, space=own.space) for path in files)
    names = Counter(name.casefold() for name in (*OUTPUTS, *(each.name for each in cargo)))
    if clashes := [each.path for each in cargo if names[each.name.casefold()] > 1 or is_guide(each.name)]:
        raise InputError(f"{clashes[0]}: another carried file, an output or a guide has this name; rename it")
    return cargo


def _checked_atlas(out: Path, inputs: Sequence[Path], version: int, cargo: Sequence[Cargo]) -> OutputFolder:
    """`version` is that of an earlier run's files, or 0."""
    has_landmarks = any(isinstance(each.content, Placed) for each in cargo)
    names = [*ATLAS, *LANDMARK_FILES * has_landmarks]
    unrecorded = names if version else []
    if version == 1:
        unrecorded = [*_VERSION_1_FILES, *["landmarks.tps"] * (has_landmarks or had_landmarks(out))]
    atlas = OutputFolder(out, "register", inputs, unrecorded)
    atlas.check(names)
    return atlas


def _check_subfolders(subfolders: Subfolders, paths: Mapping[str, Path], template: Member | None) -> None:
    for name, path in paths.items():
        folder, corrected = subfolders.of(name)
        carried = [cargo.name for cargo in subfolders.cargo if cargo.name not in corrected]
        folder.check([*match_names(template.path if template else None, path), *carried])


def _central(members: Mapping[str, Member], earlier: str | None) -> Member:
    """An earlier run's choice holds, so that meshes added since get the same vertices."""
    central = list(members)[most_central(np.array([member.signature for member in members.values()]))]
    return members.get(earlier or "", members[central])


def _guide_of(template: Member, subfolders: Subfolders) -> Placed | None:
    """Its own guide landmarks, or else the first that are carried."""
    if path := find_guide(subfolders.out / template.name):
        own = template.input
        return place_landmarks(path, own.surface.original, own.name, space=own.space)
    return next((cargo.content for cargo in subfolders.cargo if isinstance(cargo.content, Placed)), None)


def _ways(job: Job, members: Mapping[str, Member], each: Each) -> dict[str, tuple]:
    """The arguments of `finish` for each mesh: its guide landmarks, or its route and its neighbours."""
    guides = {name: find_guide(job.subfolders.out / name) for name in members if name != job.template.name}
    work: dict[str, tuple] = {name: (job, members[name], guide) for name, guide in guides.items() if guide}
    routes = each(
        "matching", find_route, {name: (job, members[name]) for name in members if name not in work}
    )
    known = [(members[name], route) for name, route in routes.items()]
    signatures = np.array([member.signature for member, _ in known])
    neighbours = choose_neighbours(job.template.shape, list(routes.values()), signatures)
    for (member, route), near in zip(known, neighbours, strict=True):
        work[member.name] = job, member, route, [known[index] for index in near]
    return {name: work[name] for name in members if name in work}


def _save_record(folder: Path, record: Mapping[str, Any]) -> None:
    write_text(folder / "register.json", json.dumps(record, indent=1))


def _check_any(results: Mapping[str, Any], folder: Path, failed: Mapping[str, str]) -> None:
    if not results:
        causes = "".join(f"\n  {cause}" for cause in failed.values()) or f" {EXCLUSIONS} names them all"
        raise InputError(f"{folder}: none of its meshes can be used:{causes}")
