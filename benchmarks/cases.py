"""`match` beyond whole pairs without flags: parts, landmarks, wrong maps, one encoder, and ICP."""

import re
import sys
import time
import zlib
from collections.abc import Iterator
from itertools import pairwise, product
from pathlib import Path

import numpy as np
from baselines.classical import non_rigid_icp
from harness import parser, report
from scoring import Specimen, is_mirrored, moved, pair_names, specimen

from syncdiff_jax import Mesh, load_config, load_mesh, load_weights, match
from syncdiff_jax.data.dataset import Entry
from syncdiff_jax.data.figures import cut
from syncdiff_jax.data.preparing import prepare_entries
from syncdiff_jax.evaluation.prediction import predict
from syncdiff_jax.extensions.registration import polished
from syncdiff_jax.geometry.memory import Memory
from syncdiff_jax.geometry.two_level import MIRROR
from syncdiff_jax.scans.matching.registration.rigid import best_similarity
from syncdiff_jax.training.config.resolve import inference_of, preparation_of

_GIVEN, _DRAWS = 6, 3
_PEOPLE = re.compile("david|michael|victoria")


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("case", choices=_CASES)
    flags.add_argument("kinds", type=Path, nargs="+", metavar="KIND", help="folders of wild/, or SHREC16")
    flags.add_argument("--first", type=int, metavar="N", help="only so many pairs of each kind")
    flags.add_argument("--weights", default="humans", help="for `weights`; for `trained`, the workdir")
    flags.add_argument("--adapt", action="store_true", help="for `weights`")
    options = flags.parse_args()
    rows, given = (
        {},
        {"weights": (options.weights, options.adapt), "trained": (options.weights,)}.get(options.case, ()),
    )
    listed = (
        (*options.kinds, options.first)
        if options.case == "shrec16"
        else (_pairs(options.kinds, options.first),)
    )
    for label, figures in _CASES[options.case](*listed, *given):
        rows[label] = figures
        print(label, figures, file=sys.stderr, flush=True)
    report({"pairs": rows}, options.json)


Pairs = Iterator[tuple[str, Specimen, Specimen]]
Rows = Iterator[tuple[str, dict]]


def _pairs(kinds: list[Path], first: int | None) -> Pairs:
    for kind in kinds:
        for names in pair_names(kind)[:first]:
            yield f"{kind.name} {' '.join(names)}", specimen(kind, names[0]), specimen(kind, names[1])


def _parts(pairs: Pairs) -> Rows:
    """A random plane leaves 50–75% of the source. The points of the truth that remain are scored."""
    for seed, (label, source, target) in enumerate(pairs):
        part, kept = cut(source.mesh, seed)
        points = np.flatnonzero(np.isin(source.truth, kept))
        found = match(moved(part, label, rescale=False), target.mesh, partial=True)
        error = target.error(found.source_to_target[np.searchsorted(kept, source.truth[points])], points)
        yield label, {"error": error, "warned": bool(found.warning), "method": found.method}


def _shrec16(folder: Path, first: int | None) -> Rows:
    """Held-out parts of people on their whole shape, with no flag."""
    for kind in ("cuts", "holes"):
        people = [
            path for path in sorted((folder / kind / "off").glob("*.off"))[4::5] if _PEOPLE.search(path.stem)
        ]
        for path in people[:first]:
            whole = folder / "null" / "off" / f"{_PEOPLE.search(path.stem)[0]}.off"
            target = Specimen(
                whole,
                load_mesh(whole),
                np.loadtxt(folder / kind / "corres" / f"{path.stem}.vts", dtype=int)[::20] - 1,
            )
            found = match(moved(load_mesh(path), path.stem, rescale=False), target.mesh)
            yield (
                f"{kind} {path.stem}",
                {
                    "error": target.error(found.source_to_target[::20]),
                    "warned": bool(found.warning),
                    "method": found.method,
                },
            )


def _landmarks(pairs: Pairs) -> Rows:
    """Six random points of the truth are given, and the others scored. Which six matters much."""
    for (label, source, target), draw in product(pairs, range(_DRAWS)):
        rng = np.random.default_rng([zlib.crc32(label.encode()), draw])
        given, others = np.split(rng.permutation(len(source.truth)), [_GIVEN])
        found = match(
            moved(source.mesh, label), target.mesh, landmarks=(source.truth[given], target.truth[given])
        )
        error = target.error(found.source_to_target[source.truth[others]], others)
        yield f"{label} {draw}", {"error": error, "warned": bool(found.warning), "mirrored": found.mirrored}


def _wrong(pairs: Pairs) -> Rows:
    """Each source on the next pair's target, of another kind; and on its own, with a candidate forced."""
    listed = list(pairs)
    for (label, source, target), (other, _, stranger) in pairwise([*listed, listed[0]]):
        unrelated = match(source.mesh, stranger.mesh)
        yield (
            f"{label} on {other.split()[0]}",
            {"quality": unrelated.quality, "warned": bool(unrelated.warning)},
        )
        wrong_hand = "no" if is_mirrored(source.path.parents[1], *label.split()[1:]) else "yes"
        for name, value in (("weights", "humans"), ("mirror", wrong_hand)):
            found = match(source.mesh, target.mesh, **{name: value})
            error = target.error(found.source_to_target[source.truth])
            yield (
                f"{label} {name}={value}",
                {"error": error, "quality": found.quality, "warned": bool(found.warning)},
            )


def _icp(pairs: Pairs) -> Rows:
    """It gets the similarity and the reflection that fit the true landmarks best."""
    for label, source, target in pairs:
        mesh = source.mesh
        if is_mirrored(source.path.parents[1], *label.split()[1:]):
            mesh = Mesh(mesh.vertices @ MIRROR, mesh.faces[:, ::-1])
        fit = best_similarity(
            mesh.vertices[source.truth], target.mesh.vertices[target.truth], np.ones(len(source.truth))
        )
        started, found = time.perf_counter(), non_rigid_icp(Mesh(fit(mesh.vertices), mesh.faces), target.mesh)
        seconds = time.perf_counter() - started
        yield label, {"error": target.error(target.nearest(found[source.truth])), "seconds": seconds}


def _weights(pairs: Pairs, weights: str, adapt: bool = False) -> Rows:
    """One encoder's own map, with no other candidate."""
    for label, source, target in pairs:
        found = match(moved(source.mesh, label), target.mesh, weights=weights, adapt=adapt)
        yield (
            label,
            {"error": target.error(found.source_to_target[source.truth]), "warned": bool(found.warning)},
        )


def _trained(pairs: Pairs, workdir: str) -> Rows:
    """What `syncdiff train --config folder` scores in its evaluation, on these pairs."""
    config, weights = load_config(Path(workdir, "config.json")), load_weights(workdir)
    for label, source, target in pairs:
        entries = (Entry(side.path.stem, side.path, repair=True) for side in (target, source))
        x, y = prepare_entries(entries, preparation_of(config), Memory(1))
        (found,) = predict(inference_of(config), weights, (x, y), [(0, 1)])
        y_to_x = polished(x, y, found, config.eval.register).y_to_x
        yield label, {"error": target.error(x.read_surface().to_file[y_to_x[y.from_file[source.truth]]])}


_CASES = {
    "parts": _parts,
    "shrec16": _shrec16,
    "landmarks": _landmarks,
    "wrong": _wrong,
    "icp": _icp,
    "weights": _weights,
    "trained": _trained,
}

if __name__ == "__main__":
    main()
