# The public API. `__init__.py` reads this file, and imports each name on its first use.

from .choices import SETTINGS as SETTINGS
from .core.conversion import Conversion as Conversion
from .core.conversion import PointMaps as PointMaps
from .core.diffusion import diffuse as diffuse
from .core.diffusion import diffuse_backward_euler as diffuse_backward_euler
from .core.functional_maps import functional_maps as functional_maps
from .core.losses import Objective as Objective
from .core.losses import pair_losses as pair_losses
from .core.pair import Pair as Pair
from .core.point_maps import point_maps as point_maps
from .core.shape import Shape as Shape
from .core.smoothness import synchronous_diffusion_loss as synchronous_diffusion_loss
from .core.smoothness import synchronous_diffusion_loss_from_maps as synchronous_diffusion_loss_from_maps
from .core.soft_maps import soft_maps as soft_maps
from .data.figures import make_figure as make_figure
from .data.loaded import Dataset as Dataset
from .data.loaded import load_dataset as load_dataset
from .data.padding import prepare_shape as prepare_shape
from .data.padding import stack_shapes as stack_shapes
from .encoder.diffusion_net import DiffusionNet as DiffusionNet
from .encoder.diffusion_net import project_times as project_times
from .encoder.weights import Weights as Weights
from .encoder.weights import load_weights as load_weights
from .encoder.weights import save_weights as save_weights
from .errors import DoubtError as DoubtError
from .errors import InputError as InputError
from .errors import RunError as RunError
from .evaluation.comparison import compare as compare
from .experiment import evaluate as evaluate
from .experiment import train as train
from .geometry.load import load_mesh as load_mesh
from .geometry.mesh import Mesh as Mesh
from .geometry.save import save_mesh as save_mesh
from .scans.results.pipeline import match as match
from .scans.results.result import Match as Match
from .scans.results.transfer import transfer as transfer
from .scans.study.projection import Projection as Projection
from .scans.study.projection import project as project
from .scans.study.register import Collection as Collection
from .scans.study.register import register as register
from .training.config.loading import get_setting as get_setting
from .training.config.loading import load_config as load_config
from .training.config.schema import default_config as default_config
from .training.config.schema import stage as stage

__version__: str
