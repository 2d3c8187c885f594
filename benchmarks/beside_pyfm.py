"""Scores pyFM's maps of some FAUST pairs through `evaluate(maps=...)`, and sets them beside runs of ours.

Maps that are already in the folder are kept, so it can be stopped and run again.
"""

import argparse
from pathlib import Path

from baselines.classical import pyfm

from syncdiff_jax import compare, evaluate, load_config, load_dataset, load_mesh
from syncdiff_jax.evaluation.map_files import map_text
from syncdiff_jax.io.files import write_text


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("weights", nargs="*", help="runs of ours, such as three seeds of faust_quick")
    flags.add_argument("--data", required=True, metavar="FAUST_r")
    flags.add_argument("--pairs", type=int, default=20)
    flags.add_argument("--out", type=Path, default=Path("runs/beside_pyfm"))
    options = flags.parse_args()
    data, maps = load_dataset("faust", options.data, max_pairs=options.pairs), options.out / "maps"
    for x, y in data.pairs:
        if not (path := maps / f"{data.names[y]}-{data.names[x]}.txt").exists():
            write_text(path, map_text(pyfm(load_mesh(data.paths[y]), load_mesh(data.paths[x]))))

    config = load_config("faust", {"data.root": options.data, "eval.max_pairs": options.pairs})
    runs = {options.out / f"ours_{index}": weights for index, weights in enumerate(options.weights)}
    for folder, weights in runs.items():
        evaluate(config, weights, folder)
    evaluate(config, None, options.out / "pyFM", maps=maps / "{y}-{x}.txt")
    compare([*runs, options.out / "pyFM"], options.out)
    print((options.out / "table.md").read_text())


if __name__ == "__main__":
    main()
