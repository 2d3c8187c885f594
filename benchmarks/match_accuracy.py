"""Error and time of `match` beside pyFM's WKS + ZoomOut, on the same random test pairs of a benchmark."""

import os
import tempfile
import time
from collections.abc import Callable
from functools import partial
from unittest import mock

import numpy as np
from harness import parser, report

from syncdiff_jax import Mesh, load_mesh, match
from syncdiff_jax.data.splits import find_split
from syncdiff_jax.geometry import compute_operators, geodesic_distances
from syncdiff_jax.runtime import tune_process

Found = tuple[np.ndarray, float | None]


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("layout", help="such as faust or smal")
    flags.add_argument("--data", required=True, metavar="DIR")
    flags.add_argument("--methods", nargs="+", choices=_METHODS, default=["default", "pyfm"])
    flags.add_argument("--pairs", type=int, default=10)
    options = flags.parse_args()
    tune_process()
    split = find_split(options.layout, options.data, "test")
    distinct = np.flatnonzero(split.pairs[:, 0] != split.pairs[:, 1])
    rows: dict[str, list[dict]] = {method: [] for method in options.methods}
    for pair in np.random.default_rng(0).permutation(distinct)[: options.pairs]:
        (x, y), truth = (
            (load_mesh(split.entries[index].path) for index in split.pairs[pair]),
            split.truth(pair),
        )
        for method in options.methods:
            # An empty cache, so that every method's time includes its eigenbases.
            with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, SYNCDIFF_CACHE=cache):
                started = time.perf_counter()
                y_to_x, quality = _METHODS[method](y, x)
                seconds = time.perf_counter() - started
            error = geodesic_distances(compute_operators(x, k=8), truth.x, y_to_x[truth.y]).mean()
            rows[method].append({"error_x100": float(100 * error), "seconds": seconds, "quality": quality})
            print(method, rows[method][-1], flush=True)
    means = {
        method: {name: float(np.mean([row[name] for row in own])) for name in ("error_x100", "seconds")}
        for method, own in rows.items()
    }
    report({"means": means, "pairs": rows}, options.json)


def _ours(source: Mesh, target: Mesh, **options: bool) -> Found:
    result = match(source, target, **options)
    return result.source_to_target, result.quality


def _pyfm(source: Mesh, target: Mesh) -> Found:
    """35 eigenfunctions fitted to WKS with the orientation term, then ZoomOut to 100, and no landmarks."""
    from pyFM.functional import FunctionalMapping
    from pyFM.mesh import TriMesh

    model = FunctionalMapping(
        *(TriMesh(m.vertices, m.faces, area_normalize=True, center=True) for m in (target, source))
    )
    model.preprocess(subsample_step=5, descr_type="WKS")
    model.fit(K=(35, 35), w_descr=1.0, w_lap=1e-2, w_dcomm=1e-1, w_orient=1.0)
    return model.get_p2p(model.zoomout_refine(nit=13, step=5), n_jobs=-1), None


_METHODS: dict[str, Callable[[Mesh, Mesh], Found]] = {
    "default": _ours,
    "adapt": partial(_ours, adapt=True),
    "fit": partial(_ours, fit=True),
    "pyfm": _pyfm,
}

if __name__ == "__main__":
    main()
