"""From a config's `data.root` and layout names to a split."""

from pathlib import Path

from syncdiff_jax.data.dataset import Split, merge_splits
from syncdiff_jax.data.layouts import FOLDERS, load_split
from syncdiff_jax.io.caching import folder_for
from syncdiff_jax.io.meshes.folders import child

_DEMO = {"train": 24, "test": 6, "vertices": 1500}


def find_split(
    layouts: str,
    root: str,
    split: str,
    other_layouts: str = "",
    *,
    truth: str = "auto",
    index_base: str = "auto",
) -> Split:
    """The split of one layout, or of several joined by `+`.

    `root` is a data set's own folder or the folder that holds it. Where a run reads more than one data
    set, counting `other_layouts`, they stand side by side under their published names. Only the last of them,
    which is the test set, may have another name, if it is the root.
    """
    if layouts == "demo":
        return load_split("folder", _demo_folder(root), split)
    if layouts == "people":
        from syncdiff_jax.data.people.splits import people_split

        return people_split(split)
    involved = [FOLDERS[name] for name in f"{layouts}+{other_layouts}".split("+") if name in FOLDERS]
    splits = [
        find_split(name, "", split)
        if name == "demo"
        else load_split(
            name, _unwrapped(name, _folder(name, Path(root).expanduser(), involved)), split, truth, index_base
        )
        for name in layouts.split("+")
    ]
    return splits[0] if len(splits) == 1 else merge_splits(splits)


def _folder(layout: str, root: Path, involved: list[str]) -> Path:
    name = FOLDERS.get(layout)
    if name is None or root.name == name:
        return root
    if child(root, name).is_dir():
        return child(root, name)
    if len(set(involved)) == 1:
        return root
    if root.name not in FOLDERS.values() and any((root / inner).is_dir() for inner in ("off", "test/shapes")):
        return root if name == involved[-1] else root.parent / name
    return root.parent / name if root.name in involved else root / name


def _unwrapped(layout: str, folder: Path) -> Path:
    """Unpacking an archive into a folder of its own name gives `FAUST_r/FAUST_r`."""
    inner = child(folder, FOLDERS[layout]) if layout in FOLDERS else folder
    return inner if inner.is_dir() else folder


def _demo_folder(root: str) -> Path:
    from syncdiff_jax.data.figures import FIGURES_VERSION, write_demo

    name = "-".join(map(str, ["figures", FIGURES_VERSION, *_DEMO.values()]))
    folder = Path(root).expanduser() if root else folder_for(name)
    write_demo(folder, **_DEMO)
    return folder
