"""`match` without flags on pairs that random planes have cut: the target alone, and both. See `cutting.py`.

Half the pairs are left open and half are capped. The unit stays, and the source is moved at random. Pairs
that the file of --json already has are not run again.
"""

import sys
import zlib
from itertools import chain, zip_longest
from pathlib import Path

import numpy as np
from cutting import Cut, random_cut
from harness import parser, recorded, report
from scoring import Specimen, moved, pair_names, specimen

from syncdiff_jax import match

# The shares of its area that each shape keeps.
_TARGET, _SOURCE = (0.6, 0.8), (0.7, 0.85)
# At unit area. Nobody could say whether a point this near a cut is there.
_MARGIN = 0.04


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("kinds", type=Path, nargs="+", metavar="KIND", help="folders of wild/")
    flags.add_argument("--first", type=int, metavar="N", help="only so many pairs of each kind")
    options = flags.parse_args()
    rows = recorded(options.json).get("pairs", {})
    listed = (
        [(kind, *each) for each in enumerate(pair_names(kind)[: options.first])] for kind in options.kinds
    )
    for kind, number, names in filter(None, chain(*zip_longest(*listed))):
        if (label := f"{kind.name} {' '.join(names)}") not in rows:
            source, target = (specimen(kind, name) for name in names)
            rows[label] = {
                case: _measured(f"{label} {case}", source, target, case == "both", (number + index) % 2 == 1)
                for index, case in enumerate(("target", "both"))
            }
            print(label, rows[label], file=sys.stderr, flush=True)
            report({"pairs": rows}, options.json, quietly=True)
    report({"pairs": rows}, options.json)


def _measured(label: str, source: Specimen, target: Specimen, cuts_source: bool, capped: bool) -> dict:
    rng, count = np.random.default_rng(zlib.crc32(label.encode())), len(source.mesh.vertices)
    theirs = random_cut(target.mesh, rng, *_TARGET, capped)
    ours = (
        random_cut(source.mesh, rng, *_SOURCE, capped)
        if cuts_source
        else Cut(source.mesh, np.arange(count), np.arange(0))
    )
    found = match(moved(ours.mesh, label, rescale=False), theirs.mesh)

    points = np.flatnonzero(np.isin(source.truth, ours.kept))
    vertices, is_shared = (
        np.searchsorted(ours.kept, source.truth[points]),
        np.isin(target.truth[points], theirs.kept),
    )
    # A match on a lid counts where the whole target is nearest to it.
    landed = target.nearest(theirs.mesh.vertices[found.source_to_target[vertices[is_shared]]])
    is_clear = (_is_clear(source, ours) & _is_clear(target, theirs))[points]
    called = found.source_overlap[vertices] <= 0.5
    return {
        "capped": capped,
        "error": target.error(landed, points[is_shared]) if is_shared.any() else None,
        "warned": bool(found.warning),
        "method": found.method,
        **{
            name: [int((called & mask & is_clear).sum()), int((mask & is_clear).sum())]
            for name, mask in (("absent", ~is_shared), ("present", is_shared))
        },
    }


def _is_clear(whole: Specimen, cut: Cut) -> np.ndarray:
    gaps = np.linalg.norm(whole.mesh.vertices[whole.truth, None] - whole.mesh.vertices[cut.rim], axis=2)
    return gaps.min(axis=1, initial=np.inf) > _MARGIN * whole.size


if __name__ == "__main__":
    main()
