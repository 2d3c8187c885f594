"""One template on every mesh of a folder."""

import logging
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.files import locked
from syncdiff_jax.io.meshes.readers import mesh_name
from syncdiff_jax.io.meshes.volumes import Label
from syncdiff_jax.io.migrations import unrecorded_study
from syncdiff_jax.io.ownership import EARLIER, OutputFolder, check_folder
from syncdiff_jax.scans.results.landmarks import Placed, place_landmarks
from syncdiff_jax.scans.results.outputs import OUTPUTS, match_names
from syncdiff_jax.scans.results.transfer import Annotation, read_annotation
from syncdiff_jax.scans.study.atlas import ATLAS, LANDMARK_FILES, modelled, save_atlas
from syncdiff_jax.scans.study.cycles import choose_neighbours, most_central
from syncdiff_jax.scans.study.entries import entries_of
from syncdiff_jax.scans.study.lists import EXCLUDE, LISTS, read_lists
from syncdiff_jax.scans.study.members import Member, describe, find_meshes, odd_sizes
from syncdiff_jax.scans.study.processes import Each, worker_pool
from syncdiff_jax.scans.study.resuming import digest_of, forget_others
from syncdiff_jax.scans.study.settings import read_earlier, record_of, remember_files, save_record, settled
from syncdiff_jax.scans.study.subfolders import Subfolders, find_guide, is_guide
from syncdiff_jax.scans.study.workers import Job, Task, finish, match_directly

PathLike = str | os.PathLike[str]

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Collection:
    """What `register` did.

    Attributes:
        names: the accepted specimens, in the order of the rows of `registered.npy`.
        quality: by name, of the withheld specimens too.
        warnings: by name, why a specimen is doubtful or broken.
        withheld: the doubtful specimens, which are in no table.
        corrected: those of them whose landmarks are in the landmarks' tables, since you placed them.
        modelled: the accepted specimens in the mean and the model: the whole ones.
        validation: the references' mean leave-one-out error, if there are several references.
        failed: the meshes that could not be used, with the cause.
        excluded: the meshes that `exclude.txt` names, with its reasons.
        passed_over: the folder's other files, with the cause.
    """

    template: Path
    names: tuple[str, ...]
    quality: dict[str, float]
    warnings: dict[str, str]
    withheld: tuple[str, ...]
    corrected: tuple[str, ...]
    modelled: tuple[str, ...]
    validation: float | None
    failed: dict[str, str]
    excluded: dict[str, str]
    passed_over: dict[str, str]


def register(
    folder: PathLike,
    *,
    out: PathLike,
    template: PathLike | None = None,
    carry: PathLike | Sequence[PathLike] | None = None,
    mirror: str | None = None,
    keep_size: bool | None = None,
    label: Label = None,
    ascii: bool | None = None,
) -> Collection:
    """Registers a template to each mesh of `folder`, and writes the study `out`.

    Called again, it does only what is missing, and an argument that is left out keeps its earlier value.
    A mesh that is doubtful or cannot be used does not stop the others: see `withheld` and `failed`.

    Args:
        template: a mesh, in `folder` or not. At first it is a central one of the folder.
        carry: files of the template's landmarks, labels, values or colours, to be transferred to every mesh.
        mirror: `auto`, the default, reflects the template where that is clearly right, and `no` never does.
        keep_size: leave size in the shape model.
        label: which label of each segmentation is meant: a value, a segment's name, or `all`.
        ascii: write PLY files as text, which geomorph needs.
    """
    folder, out = Path(folder).expanduser(), Path(out).expanduser()
    template = None if template is None else Path(template).expanduser()
    carry = [carry] if isinstance(carry, str | os.PathLike) else carry
    files = None if carry is None else [Path(each).expanduser() for each in carry]
    given = {
        "template": template,
        "carry": files,
        "mirror": mirror,
        "keep_size": keep_size,
        "label": label,
        "ascii": ascii,
    }
    check_folder(out)
    earlier, named = read_earlier(out), [*filter(None, [template]), *(files or ())]
    taken, least = (*ATLAS, *LANDMARK_FILES, *LISTS, EARLIER), 1 if template or earlier.template else 2
    paths, passed_over = find_meshes(folder, out, least, named, taken)
    settings = settled(given, earlier, out, paths)
    template, label = settings.template, settings.label
    named = [*filter(None, [template]), *settings.carry]
    inputs = [path for path in (*paths.values(), *named) if path.resolve().is_relative_to(out.resolve())]
    with locked(out, "--out"), threadpool_limits(1), worker_pool() as pool:
        each = Each(pool, {})
        lists = read_lists(out, ({mesh_name(template): template} if template else {}) | paths)
        chosen = describe(mesh_name(template), template, label, out, "template mesh") if template else None
        subfolders = Subfolders(
            out, _annotations(settings.carry, chosen) if chosen else (), inputs, earlier.folders
        )
        for name in paths:
            subfolders.check_unused(name, earlier.carried)
        paths = {name: path for name, path in paths.items() if name not in lists.excluded}
        outputs = [*ATLAS, *LANDMARK_FILES * bool(subfolders.labels)]
        atlas = OutputFolder(out, "register", inputs, unrecorded_study(out, outputs))
        atlas.check(outputs)
        _check_subfolders(subfolders, paths, template)

        members = each("reading", describe, {name: (name, path, label, out) for name, path in paths.items()})
        _check_any(members, folder, each.failed)
        if not chosen:
            chosen = list(members.values())[
                most_central(np.array([one.signature for one in members.values()]))
            ]
            settings = replace(settings, template=chosen.path)
            _check_subfolders(subfolders, paths, chosen.path)
        _log.info("the template is %s", chosen.path)
        odd = odd_sizes(members, chosen)
        tasks = {
            name: Task(
                one,
                lists.mirror_of(name, chosen.name, settings.mirror),
                name in lists.accepted,
                odd.get(name, ""),
            )
            for name, one in members.items()
        }
        record = record_of(settings, carried := [annotation.name for annotation in subfolders.annotations])
        remember_files(out, settings, carried)
        with atlas.writing(keep_others=True) as scratch:
            save_record(scratch, record | {"folders": sorted({*earlier.folders, *members})})

        digests = tuple(digest_of(annotation.path) for annotation in subfolders.annotations)
        job = Job(subfolders, chosen, _guide_of(chosen, subfolders), digests, settings.ascii)
        records = each("registering", finish, _starts(job, tasks, each))
        entries, errors = entries_of(job, tasks, records, each)
        _check_any(entries, folder, each.failed)
        for name in sorted({*earlier.folders, *members} - {entry.name for entry in entries}):
            subfolders.clear(name)

        names = [entry.name for entry in entries if not entry.is_withheld]
        withheld = [entry.name for entry in entries if entry.is_withheld]
        unused = {"failed": each.failed, "excluded": lists.excluded, "passed_over": passed_over}
        shared = _without_folders(unused, [out, folder, *(path.parent for path in named)])
        with atlas.writing(last="index.html") as scratch:
            save_atlas(scratch, job, entries, errors, shared, settings)
            save_record(scratch, record | {"names": names, "withheld": withheld, **shared})
        forget_others(out, [chosen.name, *members])
    checks = np.concatenate([[], *errors.values()])
    return Collection(
        chosen.path,
        tuple(names),
        {entry.name: entry.quality for entry in entries},
        {entry.name: entry.warning for entry in entries if entry.warning},
        tuple(withheld),
        tuple(entry.name for entry in entries if entry.is_corrected),
        tuple(entry.name for entry in modelled(entries)),
        float(np.nanmean(checks)) if np.isfinite(checks).any() else None,
        **unused,
    )


def _annotations(files: Sequence[Path], template: Member) -> tuple[Annotation, ...]:
    own = template.input
    found = tuple(read_annotation(path, own.surface.original, own.name, space=own.space) for path in files)
    names = Counter(name.casefold() for name in (*OUTPUTS, *(each.name for each in found)))
    if clashes := [each.path for each in found if names[each.name.casefold()] > 1 or is_guide(each.name)]:
        raise InputError(
            f"{clashes[0]}: another transferred file, an output or a guide has this name; rename it"
        )
    return found


def _check_subfolders(subfolders: Subfolders, paths: Mapping[str, Path], template: Path | None) -> None:
    for name, path in paths.items():
        folder, users = subfolders.of(name)
        transferred = [each.name for each in subfolders.annotations if each.name not in users]
        folder.check([*match_names(template, path), *transferred])


def _guide_of(template: Member, subfolders: Subfolders) -> Placed | None:
    """Its own guide landmarks, or else the first that are transferred."""
    if path := find_guide(subfolders.out / template.name):
        own = template.input
        return place_landmarks(path, own.surface.original, own.name, space=own.space)
    return next((placed for _, placed, _ in subfolders.landmarks), None)


def _starts(job: Job, tasks: Mapping[str, Task], each: Each) -> dict[str, tuple]:
    """The arguments of `finish` for each mesh: its guide landmarks, or its direct match and neighbours."""
    guides = {name: find_guide(job.subfolders.out / name) for name in tasks if name != job.template.name}
    work: dict[str, tuple] = {name: (job, tasks[name], guide) for name, guide in guides.items() if guide}
    matches = each(
        "matching", match_directly, {name: (job, tasks[name]) for name in tasks if name not in work}
    )
    known = [(tasks[name].member, found) for name, found in matches.items()]
    signatures = np.array([member.signature for member, _ in known])
    neighbours = choose_neighbours(job.template.shape, list(matches.values()), signatures)
    for (member, found), near in zip(known, neighbours, strict=True):
        work[member.name] = job, tasks[member.name], found, [known[index] for index in near]
    return {name: work[name] for name in tasks if name in work}


def _without_folders(
    unused: Mapping[str, Mapping[str, str]], folders: Iterable[Path]
) -> dict[str, dict[str, str]]:
    """The causes, for files that people share. They must not tell where the user keeps things."""
    places = {
        f"{place}{os.sep}" for path in folders for place in (path.absolute(), path.resolve()) if place.name
    }

    def plain(text: str) -> str:
        for place in sorted(places, key=len, reverse=True):
            text = text.replace(place, "")
        return text

    return {kind: {name: plain(cause) for name, cause in causes.items()} for kind, causes in unused.items()}


def _check_any(results: Sequence | Mapping, folder: Path, failed: Mapping[str, str]) -> None:
    if not results:
        causes = "".join(f"\n  {cause}" for cause in failed.values()) or f" {EXCLUDE} names them all"
        raise InputError(f"{folder}: none of its meshes can be used:{causes}")
