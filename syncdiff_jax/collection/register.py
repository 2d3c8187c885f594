"""One template on every mesh of a folder."""

import json
import logging
import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from syncdiff_jax.collection.atlas import ATLAS, save_atlas
from syncdiff_jax.collection.cycles import choose_helpers, most_central
from syncdiff_jax.collection.workers import Job, Member, describe, find_route, finish, input_of
from syncdiff_jax.errors import InputError, RunError
from syncdiff_jax.files import locked, write_text
from syncdiff_jax.mesh.load import mesh_name, meshes_of_data_set
from syncdiff_jax.ownership import EARLIER, OutputFolder, check_folder
from syncdiff_jax.results.landmarks import Placed
from syncdiff_jax.results.outputs import OUTPUTS
from syncdiff_jax.results.transfer import Cargo, read_cargo
from syncdiff_jax.runtime import become_worker, progress, worker_count

REGISTER_VERSION = 1
# A worker leaves after this many idle seconds, so none outlives a killed run for long.
_IDLE = 20

PathLike = str | os.PathLike[str]
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Collection:
    """What `register` did. `names` are in the order of the rows of `registered.npy`, and key the rest."""

    template: Path
    names: tuple[str, ...]
    quality: dict[str, float]
    warnings: dict[str, str]
    failed: dict[str, str]


def register(
    folder: PathLike,
    *,
    out: PathLike,
    template: PathLike | None = None,
    carry: Sequence[PathLike] = (),
    mirror: str = "auto",
) -> Collection:
    """Lays a template on each mesh of `folder`, and writes `out`. Called again, it does only what is missing.

    A mesh that cannot be used does not stop the others: see the result's `failed`.

    Args:
        template: a mesh, in `folder` or not. By default a central one of the folder.
        carry: files of the template's landmarks, labels, values or colours, to be put on every mesh.
        mirror: `auto` reflects the template where that is clearly right, and `no` never does.
    """
    folder, out = Path(folder).expanduser(), Path(out).expanduser()
    files = [Path(each).expanduser() for each in ([carry] if isinstance(carry, str | os.PathLike) else carry)]
    if mirror not in ("auto", "no"):
        raise InputError(f"mirror must be auto or no, not {mirror!r}")
    if files and template is None:
        raise InputError(f"{files[0]}: belongs to one mesh; name that mesh with --template")
    paths = _meshes(folder, out, given := Path(template).expanduser() if template is not None else None)
    with locked(out, "--out"), threadpool_limits(1), _workers() as pool:
        failed: dict[str, str] = {}

        def each(label: str, step: Callable[..., Any], work: Mapping[str, tuple]) -> dict[str, Any]:
            return _for_each(pool, label, step, work, failed)

        chosen = describe(mesh_name(given), given, out) if given else None
        cargo = _cargo(files, chosen) if chosen else ()
        inputs = [*paths.values(), *files, *filter(None, [given])]
        atlas = OutputFolder(out, "register", inputs, ATLAS if _earlier_template(out) else ())
        atlas.check(ATLAS if any(isinstance(each.content, Placed) for each in cargo) else ATLAS[:-1])
        members = each("reading", describe, {name: (name, path, out) for name, path in paths.items()})
        _check_any(members, folder, failed)
        job = Job(out, chosen or _central(list(members.values()), out), mirror == "auto", cargo)
        _log.info("the template is %s", job.template.path)
        record = {"format_version": REGISTER_VERSION, "template": job.template.name}
        for name, member in members.items():
            job.folder(name).check(job.names(member))
        with atlas.writing(keep_others=True) as scratch:
            write_text(scratch / "register.json", json.dumps(record))
        routes = each("matching", find_route, {name: (job, member) for name, member in members.items()})
        _check_any(routes, folder, failed)
        known = [(members[name], route) for name, route in routes.items()]
        signatures = np.array([member.signature for member, _ in known])
        helpers = choose_helpers(job.template.shape, list(routes.values()), signatures)
        work = {
            one[0].name: (job, *one, [known[i] for i in near])
            for one, near in zip(known, helpers, strict=True)
        }
        _check_any(records := each("registering", finish, work), folder, failed)
        with atlas.writing() as scratch:
            own = input_of(job.template.path, job.template.digest)
            cards = save_atlas(scratch, own, records, cargo, failed)
            record |= {"names": list(records), "failed": failed}
            write_text(scratch / "register.json", json.dumps(record, indent=1))
    warnings = {card.name: card.warning for card in cards if card.warning}
    return Collection(job.template.path, tuple(records), {c.name: c.quality for c in cards}, warnings, failed)


def _meshes(folder: Path, out: Path, template: Path | None) -> dict[str, Path]:
    check_folder(out)
    paths = meshes_of_data_set(folder, least=1 if template else 2, besides=out)
    for path in (*paths.values(), *filter(None, [template])):
        if out.resolve() == path.parent.resolve() and path in paths.values():
            raise InputError(
                f"{out}: holds the meshes, and the results would be taken for more; choose another --out"
            )
    spellings = Counter(name.casefold() for name in (*paths, *ATLAS, EARLIER))
    if clashes := [
        path for name, path in paths.items() if spellings[name.casefold()] > 1 or not name.strip(".")
    ]:
        raise InputError(f"{clashes[0]}: its results need a folder of its name, which is taken; rename it")
    return paths


def _cargo(files: Sequence[Path], template: Member) -> tuple[Cargo, ...]:
    own = input_of(template.path, template.digest)
    cargo = tuple(read_cargo(path, own.surface.original, own.name, space=own.space) for path in files)
    names = Counter(name.casefold() for name in (*OUTPUTS, *(each.name for each in cargo)))
    if clashes := [each.path for each in cargo if names[each.name.casefold()] > 1]:
        raise InputError(f"{clashes[0]}: another carried file or an output has this name; rename it")
    return cargo


def _central(members: Sequence[Member], out: Path) -> Member:
    """An earlier run's choice holds, so that meshes added since get the same vertices."""
    earlier = _earlier_template(out)
    central = members[most_central(np.array([member.signature for member in members]))]
    return next((member for member in members if member.name == earlier), central)


def _earlier_template(out: Path) -> str | None:
    try:
        return str(json.loads((out / "register.json").read_bytes())["template"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _check_any(results: Mapping[str, Any], folder: Path, failed: Mapping[str, str]) -> None:
    if not results:
        raise InputError(
            f"{folder}: none of its meshes can be used:"
            + "".join(f"\n  {cause}" for cause in failed.values())
        )


@contextmanager
def _workers() -> Iterator[Executor]:
    """Processes, since many small NumPy calls would wait for one interpreter. Loky's need no main guard."""
    import loky

    count = worker_count()
    pool = (
        loky.ProcessPoolExecutor(count, timeout=_IDLE, initializer=become_worker)
        if count > 1
        else ThreadPoolExecutor(1)
    )
    try:
        yield pool
    except BrokenExecutor:
        raise RunError(
            "a worker was killed, perhaps for want of memory; run the same command to go on"
        ) from None
    finally:
        pool.shutdown(kill_workers=True) if count > 1 else pool.shutdown(cancel_futures=True)  # type: ignore[call-arg]


def _for_each(
    pool: Executor, label: str, step: Callable[..., Any], work: Mapping[str, tuple], failed: dict[str, str]
) -> dict[str, Any]:
    results, started = {}, {name: pool.submit(step, *arguments) for name, arguments in work.items()}
    for name in progress(started, desc=label, unit="mesh"):
        try:
            results[name] = started[name].result()
        except InputError as error:
            failed[name] = str(error)
        except (ValueError, ArithmeticError, IndexError, MemoryError) as error:
            failed[name] = f"{name}: {label} failed ({type(error).__name__}: {error})"
    return results
