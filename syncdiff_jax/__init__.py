"""Unsupervised non-rigid 3D shape matching by synchronous diffusion.

What is exported here is the public API. The subpackages are internal, and may change.
"""

__version__ = "0.1.0"

from syncdiff_jax.config import SETTINGS, get_setting, load_config, stage
from syncdiff_jax.core.diffusion import diffuse, diffuse_backward_euler
from syncdiff_jax.core.functional_maps import functional_maps
from syncdiff_jax.core.losses import Objective, pair_losses
from syncdiff_jax.core.point_maps import Conversion, PointMaps, point_maps
from syncdiff_jax.core.shape import Shape
from syncdiff_jax.core.smoothness import synchronous_diffusion_loss, synchronous_diffusion_loss_from_maps
from syncdiff_jax.core.soft_maps import soft_maps
from syncdiff_jax.data.padding import prepare_shape, stack_shapes
from syncdiff_jax.encoder import DiffusionNet, Weights, load_weights, project_times, save_weights
from syncdiff_jax.errors import InputError, RunError
from syncdiff_jax.experiments import evaluate, train
from syncdiff_jax.figures import make_figure
from syncdiff_jax.matching import Match, match
from syncdiff_jax.mesh import Mesh, load_mesh, save_mesh

__all__ = [
    "SETTINGS",
    "Conversion",
    "DiffusionNet",
    "InputError",
    "Match",
    "Mesh",
    "Objective",
    "PointMaps",
    "RunError",
    "Shape",
    "Weights",
    "diffuse",
    "diffuse_backward_euler",
    "evaluate",
    "functional_maps",
    "get_setting",
    "load_config",
    "load_mesh",
    "load_weights",
    "make_figure",
    "match",
    "pair_losses",
    "point_maps",
    "prepare_shape",
    "project_times",
    "save_mesh",
    "save_weights",
    "soft_maps",
    "stack_shapes",
    "stage",
    "synchronous_diffusion_loss",
    "synchronous_diffusion_loss_from_maps",
    "train",
]
