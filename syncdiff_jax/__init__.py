"""Unsupervised non-rigid 3D shape matching by synchronous diffusion.

What `__init__.pyi` lists is the public API. The subpackages are internal, and may change.
"""

import lazy_loader

__version__ = "0.1.0"

# JAX takes seconds to import, and `match` and `--help` do without it.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
