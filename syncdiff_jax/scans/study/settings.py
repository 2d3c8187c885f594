"""A study's `register.json`, and the settings that hold from one run to the next."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from syncdiff_jax.errors import InputError
from syncdiff_jax.io.files import write_text
from syncdiff_jax.io.meshes.readers import mesh_name
from syncdiff_jax.io.meshes.volumes import Label
from syncdiff_jax.io.migrations import checked_version, upgraded_study
from syncdiff_jax.io.reading import read_json
from syncdiff_jax.scans.study.resuming import WORK

STUDY_RECORD, REGISTER_VERSION = "register.json", 3
# People share `register.json`, so the places of the template and the transferred files are kept apart.
_PLACES = f"{WORK}/inputs.json"
_CHOICES = ("mirror", "keep_size", "label", "ascii")


@dataclass(frozen=True)
class Settings:
    """See `register`. Without a `template`, one is yet to be chosen."""

    template: Path | None = None
    carry: Sequence[Path] = ()
    mirror: str = "auto"
    keep_size: bool = False
    label: Label = None
    ascii: bool = False


@dataclass(frozen=True)
class Earlier:
    """The last run in a folder: its template, its settings, and the meshes that may have a subfolder."""

    template: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    folders: frozenset[str] = frozenset()

    @property
    def carried(self) -> list[str]:
        """What the transferred files are called in each specimen's folder."""
        return self.settings.get("carry", [])


def read_earlier(out: Path) -> Earlier:
    path = out / STUDY_RECORD
    try:
        stored = read_json(path)
        int(stored["format_version"])
    except (InputError, KeyError, TypeError, ValueError):
        # Such a file is not ours, and the check of the folder names it.
        return Earlier()
    checked_version(path, stored, REGISTER_VERSION)
    try:
        stored = upgraded_study(out, stored)
        names = {*stored.get("names", ()), *stored.get("withheld", ()), *stored.get("folders", ())}
        folders = frozenset(name for name in names if name.strip(".") and Path(name).name == name)
        return Earlier(str(stored["template"]), dict(stored["settings"]), folders)
    except (KeyError, TypeError, AttributeError):
        raise InputError(f"{path}: is damaged; delete it, and give `register` all its flags again") from None


def settled(given: Mapping[str, Any], earlier: Earlier, out: Path, meshes: Mapping[str, Path]) -> Settings:
    """What is not `given` stays as the earlier run had it."""
    kept = {key: value for key, value in earlier.settings.items() if key in _CHOICES}
    settings = Settings(**kept | {key: value for key, value in given.items() if value is not None})
    if settings.mirror not in ("auto", "no"):
        raise InputError(f"mirror must be auto or no, not {settings.mirror!r}")
    template, carry = _earlier_files(out, earlier)
    if not settings.template and earlier.template:
        settings = replace(settings, template=template or meshes.get(earlier.template))
        if not settings.template:
            raise InputError(
                f"{out}: its template is {earlier.template}, which is not among the meshes; "
                "name that or another with --template"
            )
    if not settings.template and settings.carry:
        raise InputError(f"{settings.carry[0]}: belongs to one mesh; name that mesh with --template")
    if given["carry"] is None and earlier.carried:
        if not (carry and settings.template and mesh_name(settings.template) == earlier.template):
            raise InputError(
                f"{out}: holds {', '.join(earlier.carried)} of the template {earlier.template}. "
                "Name the template's files with --carry, or give --carry alone to do without them"
            )
        settings = replace(settings, carry=carry)
    return settings


def record_of(settings: Settings, carried: Sequence[str]) -> dict[str, Any]:
    """The part of `register.json` that is known before the work."""
    assert settings.template
    choices = {"carry": list(carried)} | {key: getattr(settings, key) for key in _CHOICES}
    return {"format_version": REGISTER_VERSION, "template": mesh_name(settings.template), "settings": choices}


def save_record(folder: Path, record: Mapping[str, Any]) -> None:
    write_text(folder / STUDY_RECORD, json.dumps(record, indent=1, default=int))


def remember_files(out: Path, settings: Settings, carried: Sequence[str]) -> None:
    assert settings.template
    # Windows has no relative path to another drive. The files must then be named in every run.
    with suppress(ValueError):
        paths = [
            os.path.relpath(path.absolute(), out.resolve()) for path in (settings.template, *settings.carry)
        ]
        write_text(
            out / _PLACES, json.dumps({"names": [mesh_name(settings.template), *carried], "paths": paths})
        )


def _earlier_files(out: Path, earlier: Earlier) -> tuple[Path | None, list[Path]]:
    """The template and the transferred files, if they are where they were."""
    with suppress(InputError, KeyError, TypeError, ValueError):
        stored = read_json(out / _PLACES)
        template, *carry = (Path(os.path.normpath(out.resolve() / path)) for path in stored["paths"])
        if stored["names"] == [earlier.template, *earlier.carried]:
            return template if template.exists() else None, carry * all(map(Path.exists, carry))
    return None, []
