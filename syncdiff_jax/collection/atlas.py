"""What `register` writes of the collection as a whole. It reads one mesh's record at a time."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from syncdiff_jax.collection.workers import read_record
from syncdiff_jax.files import atomic_write
from syncdiff_jax.formats.landmarks import Landmarks, write_specimens
from syncdiff_jax.geometry.two_level import MIRROR
from syncdiff_jax.mesh import Mesh, save_mesh
from syncdiff_jax.registration.rigid import best_similarity
from syncdiff_jax.report.collection import Card, save_collection_page
from syncdiff_jax.report.sheets import save_csv
from syncdiff_jax.results.matched import Input
from syncdiff_jax.results.transfer import Cargo

ATLAS = ("quality.csv", "registered.npy", "mean.ply", "index.html", "register.json", "landmarks.tps")
_COLUMNS = ("quality", "mirrored", "cycle_error", "method", "warning", "repairs")
_PROCRUSTES_ROUNDS = 3
# The principal components are those of about this many vertices.
_PCA_VERTICES = 500

Vertices = Float[np.ndarray, "n 3"]


def save_atlas(
    out: Path, template: Input, records: Mapping[str, Path], cargo: Sequence[Cargo], failed: Mapping[str, str]
) -> list[Card]:
    rows, cards, mesh = [], [], template.surface.original
    with atomic_write(out / "registered.npy") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": (len(records), *mesh.vertices.shape)}
        np.lib.format.write_array_header_1_0(stream, header)
        for name, path in records.items():
            record = read_record(path)
            stream.write(record["registered"].astype("<f8").tobytes())
            with atomic_write(picture := path.with_suffix(".png")) as image:
                image.write(record["thumbnail"].tobytes())
            rows.append([name, *(record[column] for column in _COLUMNS)])
            route = f"by {record['method']}" + ", mirrored" * record["mirrored"]
            cards.append(Card(name, picture, record["quality"], record["warning"] or None, route))
    save_csv(out / "quality.csv", ["name", *_COLUMNS], rows)
    _save_landmarks(out, records, cargo)
    sound = [records[card.name] for card in cards if not card.warning] or list(records.values())
    mean = _procrustes_mean(template, sound)
    save_mesh(out / "mean.ply", Mesh(mean, mesh.faces), space=template.space)
    some = template.surface.to_file[:: 1 + len(template.surface.to_file) // _PCA_VERTICES]
    forms = np.array(
        [each[some].ravel() for each in _aligned(template, list(records.values()), mean)], np.float32
    )
    left, sizes, _ = np.linalg.svd(forms - forms.mean(axis=0), full_matrices=False)
    shares = sizes**2 / max(float(np.sum(sizes**2)), 1e-30)
    save_collection_page(
        out / "index.html", template.name, cards, list(failed.items()), (left * sizes)[:, :3], shares
    )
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
