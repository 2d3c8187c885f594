"""What users run in place of `match`: pyFM's functional maps."""

import numpy as np

from syncdiff_jax import Mesh
from syncdiff_jax.geometry.surface import clean_surface

# It is far too slow on a raw scan, so it gets our repaired and simplified mesh.
_VERTICES = 5200


def pyfm(source: Mesh, target: Mesh) -> np.ndarray:
    """35 eigenfunctions fitted to WKS with the orientation term, then ZoomOut to 100, and no landmarks."""
    from pyFM.functional import FunctionalMapping
    from pyFM.mesh import TriMesh

    x, y = (clean_surface(mesh, "mesh", _VERTICES) for mesh in (target, source))
    model = FunctionalMapping(
        *(TriMesh(s.mesh.vertices, s.mesh.faces, area_normalize=True, center=True) for s in (x, y))
    )
    model.preprocess(subsample_step=5, descr_type="WKS")
    model.fit(K=(35, 35), w_descr=1.0, w_lap=1e-2, w_dcomm=1e-1, w_orient=1.0)
    return y.lift(model.get_p2p(model.zoomout_refine(nit=13, step=5), n_jobs=-1), x)
