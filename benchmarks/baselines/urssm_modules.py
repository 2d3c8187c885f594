"""URSSM's own modules, imported from a checkout that the user has, as baselines."""

import importlib
import sys
import tempfile
from pathlib import Path
from types import ModuleType

import torch
from baselines.torch_steps import REGULARISATION, TEMPERATURE, ReferenceStep, TorchShape
from torch import Tensor
from torch.nn import functional

from syncdiff_jax.encoder.urssm import urssm_names
from syncdiff_jax.encoder.weights import Weights
from syncdiff_jax.geometry.operators import Operators


def urssm_module(checkout: Path, name: str) -> ModuleType:
    if str(checkout) not in sys.path:
        sys.path.append(str(checkout))
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise SystemExit(
            f"URSSM needs {error.name}: pip install -r {checkout / 'requirements.txt'}"
        ) from error


class UrssmStep(ReferenceStep):
    """Its encoder, functional maps and softmax, with L_diff added. The weights need the `urssm` form."""

    def __init__(self, checkout: Path, weights: Weights, pair: list[Operators]) -> None:
        super().__init__(weights, pair)
        self._cache = tempfile.TemporaryDirectory()
        self._network = urssm_module(checkout, "networks.diffusion_network").DiffusionNet(
            128, 256, cache_dir=self._cache.name, input_type="wks"
        )
        names = urssm_names(weights.architecture.blocks)
        self._network.load_state_dict({names[name]: value for name, value in self.params.items()})
        self.params = dict(self._network.named_parameters())
        self.optimiser = torch.optim.Adam(self.params.values(), 1e-3)
        self._solver = urssm_module(checkout, "networks.fmap_network").RegularizedFMNet(
            REGULARISATION, 0.5, True
        )
        self._softmax = urssm_module(checkout, "networks.permutation_network").Similarity(tau=TEMPERATURE)
        self._fmap_util = urssm_module(checkout, "utils.fmap_util")

    def encode(self, shape: TorchShape, training: bool) -> Tensor:
        return self._network.train(training)(shape.vertices[None], shape.faces[None])[0]

    def functional_maps(self, features_x: Tensor, features_y: Tensor) -> tuple[Tensor, Tensor]:
        inputs = (
            features_x,
            features_y,
            self.x.eigenvalues,
            self.y.eigenvalues,
            self.x.inverse,
            self.y.inverse,
        )
        c_xy, c_yx = self._solver(*(tensor[None] for tensor in inputs))
        return c_xy[0], c_yx[0]

    def soft_maps(self, features_x: Tensor, features_y: Tensor) -> tuple[Tensor, Tensor]:
        cosines = functional.normalize(features_x, dim=1) @ functional.normalize(features_y, dim=1).T
        return self._softmax(cosines), self._softmax(cosines.T)

    @torch.no_grad()
    def match(self, x: TorchShape, y: TorchShape) -> Tensor:
        """The steps of its test procedure for one pair that lead to the point map."""
        unit_x, unit_y = (functional.normalize(self.encode(shape, False), dim=1) for shape in (x, y))
        self._softmax.hard = True
        c_xy = y.inverse @ (self._softmax(unit_y @ unit_x.T) @ x.basis)
        return self._fmap_util.fmap2pointmap(c_xy, x.basis, y.basis)
