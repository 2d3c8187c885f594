"""The demo data set: generated figures in the `folder` layout."""

import shutil
from pathlib import Path

from syncdiff_jax.data.figures.figure import make_figure
from syncdiff_jax.errors import InputError
from syncdiff_jax.geometry.save import save_mesh
from syncdiff_jax.io.files import held, write_text


def write_demo(root: Path, *, train: int, test: int, vertices: int) -> None:
    """Writes `train` + `test` figures, seeded 0, 1, …, unless `root` already holds a data set.

    The folder appears complete or not at all, also if several processes write it at once or one is killed.
    What is already there is not compared with the arguments, so name `root` after them.
    """
    if min(train, test) < 2:
        raise InputError(f"the demo needs at least two figures in each split, not {train} and {test}")
    root = root.resolve()
    if _is_written(root):
        return
    root.parent.mkdir(parents=True, exist_ok=True)
    with held(root.with_name(f".{root.name}.lock"), wait=True):
        if _is_written(root):
            return
        if root.exists() and (not root.is_dir() or any(root.iterdir())):
            raise InputError(f"{root}: exists, but does not hold the demo figures; remove it or use another")
        staging = root.with_name(f".{root.name}.partial")
        shutil.rmtree(staging, ignore_errors=True)  # A killed writer may have left it.
        try:
            _write_figures(staging, train, test, vertices)
            if root.exists():
                root.rmdir()
            staging.rename(root)
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def _is_written(root: Path) -> bool:
    return all((root / name).exists() for name in ("off", "corres", "train.txt", "test.txt"))


def _write_figures(root: Path, train: int, test: int, vertices: int) -> None:
    names = [f"figure_{seed:03}" for seed in range(train + test)]
    (root / "off").mkdir(parents=True)
    for seed, name in enumerate(names):
        figure = make_figure(seed, vertices)
        save_mesh(root / "off" / f"{name}.off", figure.mesh)
        lines = (f"{vertex + 1}\n" for vertex in figure.template_to_vertex.tolist())
        write_text(root / "corres" / f"{name}.vts", "".join(lines))
    write_text(root / "train.txt", "".join(f"{name}\n" for name in names[:train]))
    write_text(root / "test.txt", "".join(f"{name}\n" for name in names[train:]))
