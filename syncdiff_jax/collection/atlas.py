"""What `register` writes of the collection as a whole. It reads one mesh's record at a time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Float

from syncdiff_jax.collection.workers import read_record
from syncdiff_jax.files import atomic_write
from syncdiff_jax.formats.landmarks import Landmarks, write_specimens
from syncdiff_jax.geometry.two_level import MIRROR
from syncdiff_jax.mesh import Mesh, save_mesh
from syncdiff_jax.registration.rigid import best_similarity
from syncdiff_jax.report.collection import Specimen, Variation, collection_page
from syncdiff_jax.report.scan import Scan
from syncdiff_jax.report.sheets import save_csv
from syncdiff_jax.results.matched import Input
from syncdiff_jax.results.transfer import Cargo

ATLAS = ("quality.csv", "registered.npy", "mean.ply", "index.html", "register.json", "landmarks.tps")
_COLUMNS = ("quality", "mirrored", "cycle_error", "method", "warning", "repairs")
_PROCRUSTES_ROUNDS = 3

Vertices = Float[np.ndarray, "n 3"]


def save_atlas(
    out: Path, template: Input, records: Mapping[str, Path], cargo: Sequence[Cargo], failed: Mapping[str, str]
) -> list[Specimen]:
    rows, cards, mesh = [], [], template.surface.original
    with atomic_write(out / "registered.npy") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": (len(records), *mesh.vertices.shape)}
        np.lib.format.write_array_header_1_0(stream, header)
        for name, path in records.items():
            record = read_record(path)
            stream.write(record["registered"].astype("<f8").tobytes())
            rows.append([name, *(record[column] for column in _COLUMNS)])
            card = Specimen(
                name, record["registered"], record["quality"], record["mirrored"], record.get("overlap")
            )
            points = [each for key, each in record.items() if key.startswith("landmarks_")]
            landmarks, notes = Landmarks(np.vstack(points)) if points else None, [f"by {record['method']}"]
            cards.append(
                replace(
                    card,
                    landmarks=landmarks,
                    warning=record["warning"] or None,
                    notes=notes,
                    scan=Scan.of(record),
                )
            )
    save_csv(out / "quality.csv", ["name", *_COLUMNS], rows)
    _save_landmarks(out, records, cargo)
    sound = [records[card.name] for card in cards if not card.warning] or list(records.values())
    mean = _procrustes_mean(template, sound)
    save_mesh(out / "mean.ply", Mesh(mean, mesh.faces), space=template.space)
    forms = np.nan_to_num(
        [(each - mean).ravel() for each in _aligned(template, list(records.values()), mean)]
    )
    left, sizes, modes = np.linalg.svd(forms - forms.mean(axis=0), full_matrices=False)
    variation = Variation(mean, modes[:-1].reshape(-1, *mean.shape), sizes**2 / max(len(forms) - 1, 1))
    shown = (replace(card, scores=scores) for card, scores in zip(cards, left * sizes, strict=True))
    with atomic_write(out / "index.html") as stream:
        stream.write(collection_page(template.name, template.surface, shown, variation, {"Failed": failed}))
    return cards


def _save_landmarks(out: Path, records: Mapping[str, Path], cargo: Sequence[Cargo]) -> None:
    """The points of every carried landmark file, one file's after another's."""

    def specimens() -> Iterator[tuple[str, Landmarks]]:
        for name, path in records.items():
            record = read_record(path)
            yield name, Landmarks(np.vstack([record[key] for key in keys]))

    first = read_record(next(iter(records.values())))
    if keys := [key for index in range(len(cargo)) if (key := f"landmarks_{index}") in first]:
        write_specimens(out / "landmarks.tps", specimens())


def _procrustes_mean(template: Input, records: Sequence[Path]) -> Vertices:
    """It has the template's place, size and hand."""
    own = mean = template.surface.original.vertices
    for _ in range(_PROCRUSTES_ROUNDS):
        mean = _onto(
            template, sum(_aligned(template, records, mean), np.zeros(own.shape)) / len(records), own
        )
    return mean


def _aligned(template: Input, records: Sequence[Path], goal: Vertices) -> Iterator[Vertices]:
    for record in map(read_record, records):
        yield _onto(template, record["registered"] @ (MIRROR if record["mirrored"] else np.eye(3)), goal)


def _onto(template: Input, points: Vertices, goal: Vertices) -> Vertices:
    """Fitted on the vertices that were matched, so that strays have no say."""
    used = template.surface.to_file
    return best_similarity(points[used], goal[used], np.ones(len(used)))(points)
