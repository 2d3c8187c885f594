"""Small stand-ins for the benchmarks: their folders, file names and counts, filled with a few figures."""

import shutil
from functools import cache
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from syncdiff_jax.data.figures import cut, make_figure, punch_holes
from syncdiff_jax.data.layouts.benchmarks import SMAL_TEST
from syncdiff_jax.data.layouts.shrec16 import CLASSES
from syncdiff_jax.geometry.mesh import Mesh
from syncdiff_jax.geometry.save import save_mesh

DISTINCT_FIGURES = 3


def write_layout(layout: str, root: Path, vertices: int = 300) -> Path:
    """Writes a data set of this layout into a subfolder of `root`, named as published, and returns it.

    FAUST, SCAPE, SMAL, TOPKIDS and SHREC'19 have their real numbers of meshes; the others have fewer.
    """
    name, write = _WRITERS[layout]
    write(_Folder(root / name, vertices))
    return root / name


@cache
def _figure(seed, vertices, merged_limbs):
    # The counts differ, as in real data, so that a mixed-up file does not fit by chance.
    return make_figure(seed, vertices + seed, merged_limbs=merged_limbs)


@cache
def _vertex_map(source, target):
    """The target figure's vertex for each vertex of the source figure."""
    _, points = KDTree(source.mesh.vertices[source.template_to_vertex]).query(source.mesh.vertices)
    return target.template_to_vertex[points]


class _Folder:
    def __init__(self, root, vertices):
        self.root, self._vertices, self._saved = root, vertices, {}

    def figure(self, number, merged_limbs=False):
        return _figure(number % DISTINCT_FIGURES, self._vertices, merged_limbs)

    def write_mesh(self, name, mesh):
        path = self._path(name)
        if mesh in self._saved:
            shutil.copyfile(self._saved[mesh], path)
        else:
            save_mesh(path, mesh)
            self._saved[mesh] = path

    def write_lines(self, name, lines):
        self._path(name).write_text("\n".join(map(str, lines)) + "\n")

    def write_indices(self, name, indices):
        self.write_lines(name, (indices + 1).tolist())

    def write_figures(self, names, points=slice(1000)):
        for number, name in enumerate(names):
            self.write_mesh(f"off/{name}.off", self.figure(number).mesh)
            self.write_indices(f"corres/{name}.vts", self.figure(number).template_to_vertex[points])

    def _path(self, name):
        (self.root / name).parent.mkdir(parents=True, exist_ok=True)
        return self.root / name


def _numbered(pattern, numbers):
    return lambda folder: folder.write_figures([pattern.format(number) for number in numbers])


def _smal(folder):
    train = [
        f"{species}_{number}" for species in ("cow", "dog", "fox", "lion", "wolf") for number in range(6)
    ]
    test = SMAL_TEST
    folder.write_figures(train[:29] + test)
    folder.write_lines("train_cat.txt", train[:29])
    folder.write_lines("test_cat.txt", test)
    names = sorted(train[:29] + test)
    folder.write_lines("train.txt", names[:32])
    folder.write_lines("test.txt", names[32:])


def _psmal(folder):
    figures = [folder.figure(number) for number in range(DISTINCT_FIGURES)]
    parts = [cut(figure.mesh, seed) for seed, figure in enumerate(figures)]
    for split in ("train", "test"):
        for a, (mesh, on_whole) in enumerate(parts):
            scale = figures[a].mesh.face_areas().sum() ** -0.5
            folder.write_mesh(f"{split}/shapes/cuts_{a}_cow_01.off", Mesh(scale * mesh.vertices, mesh.faces))
            for b in set(range(len(parts))) - {a}:
                in_part = np.full(len(figures[b].mesh.vertices), -1)
                in_part[parts[b][1]] = np.arange(len(parts[b][1]))
                matches = in_part[_vertex_map(figures[a], figures[b])[on_whole]]
                folder.write_lines(f"{split}/maps/cuts_{a}_cow_01_cuts_{b}_cow_01.vts", matches)


def _dt4d(folder):
    # Each class has its own template: here, some of the shared points in an order of its own.
    sizes = {"crypto": 800, "mannequin": 900, "ninja": 1000, "prisoner": 700, "pumpkinhulk": 600}
    rng = np.random.default_rng(0)
    points = {name: rng.permutation(size) for name, size in sizes.items()}
    for name in sizes:
        folder.write_figures([f"{name}/Walking{number:03}" for number in range(5)], points[name])
    for a, b in (("crypto", "mannequin"), ("crypto", "ninja")):
        folder.write_indices(f"corres/cross_category_corres/{a}_{b}.vts", np.argsort(points[b])[points[a]])
    for split, numbers in (("train", range(3)), ("test", range(3, 5))):
        folder.write_lines(f"{split}.txt", [f"{name}/Walking{n:03}" for name in sizes for n in numbers])


def _shrec19(folder):
    for a in range(1, 45):
        b = a % 44 + 1
        folder.write_mesh(f"off/{a}.off", folder.figure(a).mesh)
        folder.write_indices(f"corres/{a}_{b}.map", _vertex_map(folder.figure(a), folder.figure(b)))


def _topkids(folder):
    reference = folder.figure(0)
    folder.write_mesh("off/kid00.off", reference.mesh)
    for number in range(1, 26):
        figure = folder.figure(number, merged_limbs=True)
        folder.write_mesh(f"off/kid{number:02}.off", figure.mesh)
        folder.write_indices(f"corres/kid{number:02}_ref.vts", _vertex_map(figure, reference))


def _shrec16(folder):
    for number, name in enumerate(CLASSES):
        folder.write_mesh(f"null/off/{name}.off", folder.figure(number).mesh)
    for kind, damage in (("cuts", cut), ("holes", punch_holes)):
        partials = [damage(folder.figure(seed).mesh, seed) for seed in range(DISTINCT_FIGURES)]
        for number, name in enumerate(CLASSES):
            for shape in (1, 2):
                seed = (number + shape) % DISTINCT_FIGURES
                mesh, original = partials[seed]
                to_null = _vertex_map(folder.figure(seed), folder.figure(number))
                folder.write_mesh(f"{kind}/off/{kind}_{name}_shape_{shape}.off", mesh)
                folder.write_indices(f"{kind}/corres/{kind}_{name}_shape_{shape}.vts", to_null[original])


def _own_folder(folder):
    names = [f"figure_{number}" for number in range(5)]
    folder.write_figures(names)
    folder.write_lines("train.txt", names[:3])
    folder.write_lines("test.txt", names[3:])


_WRITERS = {
    "faust": ("FAUST_r", _numbered("tr_reg_{:03}", range(100))),
    "scape": ("SCAPE_r", _numbered("mesh{:03}", [number for number in range(72) if number != 51])),
    "faust_a": ("FAUST_a", _numbered("tr_reg_{:03}", range(80, 100))),
    "scape_a": ("SCAPE_a", _numbered("mesh{:03}", range(52, 72))),
    "smal": ("SMAL_r", _smal),
    "smal_species": ("SMAL_r", _smal),
    "smal_mixed": ("SMAL_r", _smal),
    "psmal": ("PARTIALSMAL", _psmal),
    "dt4d_intra": ("DT4D_r", _dt4d),
    "dt4d_inter": ("DT4D_r", _dt4d),
    "shrec19": ("SHREC19_r", _shrec19),
    "topkids": ("TOPKIDS", _topkids),
    "shrec16_cuts": ("SHREC16", _shrec16),
    "shrec16_holes": ("SHREC16", _shrec16),
    "shrec16_null": ("SHREC16", _shrec16),
    "folder": ("figures", _own_folder),
}
