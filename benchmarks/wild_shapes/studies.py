"""`register` on all shapes of a kind: how exact its landmarks are, and how much variation they keep."""

import csv
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from syncdiff_jax import register
from syncdiff_jax.geometry.two_level import MIRROR
from syncdiff_jax.io.landmarks.kinds import read_landmarks
from syncdiff_jax.scans.study.cycles import most_central
from syncdiff_jax.scans.study.members import describe
from syncdiff_jax.scans.study.shape_model.procrustes import centroid_size, consensus

from .specimens import Row, Run, is_mirrored, specimen

# Each study is kept here, and a later run goes on from it.
WORK = Path("runs/scans")
_SEED = 0


def references(kind: Path) -> Iterator[Run]:
    """The central template has its true landmarks, and then so have three more specimens, drawn at random."""
    for count in (1, 4):
        yield str(count), partial(_references, kind, count)


def _names(kind: Path) -> list[str]:
    return sorted(path.stem for path in (kind / "off").glob("*.off"))


def _references(kind: Path, count: int) -> Row:
    """Doubtful specimens are accepted, so that all are scored. Errors are straight, × 100 at unit area."""
    names, out = _names(kind), WORK / kind.name
    shapes = {name: specimen(kind, name) for name in names}
    truths = np.array([shape.mesh.vertices[shape.truth] for shape in shapes.values()])
    signatures = [describe(name, shape.path, None, out).signature for name, shape in shapes.items()]
    central = most_central(np.array(signatures))
    drawn = np.random.default_rng(_SEED).permutation(np.delete(np.arange(len(names)), central))
    np.save(points := WORK / kind.name / "points.npy", truths[central])
    (out / "accept.txt").write_text("\n".join(names))
    for rank, index in enumerate(drawn[:3]):
        (path := out / names[index] / points.name).parent.mkdir(exist_ok=True)
        np.save(path, truths[index]) if rank < count - 1 else path.unlink(missing_ok=True)
    study = register(kind, out=out, template=shapes[names[central]].path, carry=points)

    found = np.array([read_landmarks(out / name / points.name).positions for name in names])
    # The same specimens are scored with one reference and with four.
    others, lengths = drawn[3:], np.linalg.norm(found - truths, axis=2)
    errors = lengths[others] / np.array([[shapes[names[index]].size] for index in others])
    sides = np.array([MIRROR if is_mirrored(kind, names[central], name) else np.eye(3) for name in names])
    forms, everywhere = (found @ sides, truths @ sides), np.isfinite(found).all(axis=(0, 2))
    row = {
        "specimens": len(names),
        "withheld": sum(np.load(out / name / "match.npz")["warning"] != "" for name in names),
        "error": 100 * np.nanmean(errors),
        "variance": np.divide(*(_variance(each[:, everywhere]) for each in forms)),
        "variance_of_others": np.divide(*(_variance(each[others][:, everywhere]) for each in forms)),
    }
    if study.validation is None:
        return row
    table = list(csv.DictReader((out / "spread.csv").read_text().replace(",NA", ",nan").splitlines()))
    spread = np.array(
        [[float(each["spread"]) for each in table if each["name"] == names[one]] for one in others]
    )
    is_large = lengths[others] > 2 * np.nanmedian(lengths[others])
    return row | {
        "validation_over_true": study.validation / np.nanmean(lengths[others]),
        "large_errors": is_large.sum(),
        "large_in_widest_fifth": (is_large & (spread >= np.nanquantile(spread, 0.8))).sum(),
    }


def _variance(forms: np.ndarray) -> float:
    found = consensus(forms, forms[0])
    return float(
        np.sum(([found.coordinates(form) for form in forms] - found.mean) ** 2)
        / centroid_size(found.mean) ** 2
    )
