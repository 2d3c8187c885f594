"""The paper's train step in PyTorch, twice: to the structure of URSSM's code, and tuned."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from syncdiff_jax.encoder.parameters import flatten
from syncdiff_jax.encoder.weights import Weights
from syncdiff_jax.geometry.descriptors import descriptors
from syncdiff_jax.geometry.operators import ENCODER_EIGENPAIRS, Operators
from syncdiff_jax.geometry.tangent import gradient_matrices, vertex_normals
from syncdiff_jax.runtime import tune_process

TEMPERATURE, REGULARISATION, FUNCTIONS, MAX_TIME = 0.07, 100.0, 128, 1e-2


class TorchShape:
    def __init__(self, operators: Operators) -> None:
        self.vertices, self.mass = torch.tensor(operators.vertices), torch.tensor(operators.mass)
        self.eigenvalues, self.basis = torch.tensor(operators.eigenvalues), torch.tensor(operators.basis)
        self.gradient_x, self.gradient_y = (
            torch.tensor(operators.gradient_x),
            torch.tensor(operators.gradient_y),
        )
        self.faces = torch.tensor(operators.faces, dtype=torch.int64)
        self.inputs = torch.tensor(descriptors(operators, "wks"))
        self.inverse = torch.tensor((operators.basis * operators.mass[:, None]).T.copy())
        self.low_basis = torch.tensor(operators.basis[:, :ENCODER_EIGENPAIRS].copy())
        matrices = gradient_matrices(operators.mesh.vertices, vertex_normals(operators.mesh), operators.edges)
        self.sparse_gradients = [_sparse(matrix.tocoo()) for matrix in matrices]


def _sparse(matrix: Any) -> Tensor:
    indices, values = np.stack([matrix.row, matrix.col]), matrix.data.astype(np.float32)
    return torch.sparse_coo_tensor(indices, values, matrix.shape, check_invariants=True).coalesce()


class ReferenceStep:
    """Sparse gradient operators, one matrix inverse for each row of a functional map, two dense soft maps."""

    def __init__(self, weights: Weights, pair: list[Operators]) -> None:
        self.x, self.y = map(TorchShape, pair)
        self.blocks = weights.architecture.blocks
        self.params = {
            name: torch.tensor(a, requires_grad=True) for name, a in flatten(weights.params).items()
        }
        self.optimiser = torch.optim.Adam(self.params.values(), 1e-3)

    def __call__(self) -> None:
        signal = functional.normalize(torch.randn(len(self.x.mass), FUNCTIONS), dim=1)
        self.update(self.loss(signal, MAX_TIME * torch.rand(FUNCTIONS), training=True))

    def update(self, loss: Tensor) -> None:
        self.optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self.params.values(), 1.0)
        self.optimiser.step()
        with torch.no_grad():
            for name, value in self.params.items():
                if name.endswith("time"):
                    value.clamp_(min=1e-8)

    def loss_without_dropout(self, signal: np.ndarray, times: np.ndarray) -> float:
        return self.loss(torch.tensor(signal[: len(self.x.mass)]), torch.tensor(times), training=False).item()

    def loss(self, signal: Tensor, times: Tensor, training: bool) -> Tensor:
        features = self.encode(self.x, training), self.encode(self.y, training)
        c_xy, c_yx = self.functional_maps(*features)
        identity = torch.eye(len(c_xy))
        products = (c_xy @ c_yx, c_yx @ c_xy, c_xy.T @ c_xy, c_yx.T @ c_yx)
        structural = sum((product - identity).square().sum() for product in products)
        return structural + self.map_losses(*features, c_xy, c_yx, signal, times)

    @torch.no_grad()
    def both_maps(self) -> tuple[Tensor, Tensor]:
        """Nearest features, then the spectral conversion."""

        def spectral(x: TorchShape, y: TorchShape, y_to_x: Tensor) -> Tensor:
            return torch.cdist(y.basis, x.basis @ (y.inverse @ x.basis[y_to_x]).T).argmin(dim=1)

        unit_x, unit_y = (
            functional.normalize(self.encode(shape, False), dim=1) for shape in (self.x, self.y)
        )
        cosines = unit_y @ unit_x.T
        return spectral(self.x, self.y, cosines.argmax(dim=1)), spectral(
            self.y, self.x, cosines.argmax(dim=0)
        )

    def encode(self, shape: TorchShape, training: bool) -> Tensor:
        def affine(name: str, values: Tensor) -> Tensor:
            return functional.linear(values, self.params[f"{name}.kernel"], self.params[f"{name}.bias"])

        hidden = affine("embed", shape.inputs)
        for block in (f"block_{index}" for index in range(self.blocks)):
            decay = torch.exp(-shape.eigenvalues[:ENCODER_EIGENPAIRS, None] * self.params[f"{block}.time"])
            spectrum = decay * (shape.inverse[:ENCODER_EIGENPAIRS] @ hidden)
            diffused = shape.low_basis @ spectrum
            gx, gy = self.gradients(shape, spectrum, diffused)
            real, imaginary = (
                self.params[f"{block}.gradient_real"].T,
                self.params[f"{block}.gradient_imaginary"].T,
            )
            slopes = torch.tanh(gx * (gx @ real - gy @ imaginary) + gy * (gy @ real + gx @ imaginary))
            update = affine(f"{block}.mlp_0", torch.cat([hidden, diffused, slopes], dim=1))
            for layer in (1, 2):
                update = affine(f"{block}.mlp_{layer}", functional.dropout(update.relu(), 0.5, training))
            hidden = hidden + update
        return affine("head", hidden)

    def gradients(self, shape: TorchShape, spectrum: Tensor, diffused: Tensor) -> list[Tensor]:
        return [torch.mm(matrix, diffused) for matrix in shape.sparse_gradients]

    def functional_maps(self, features_x: Tensor, features_y: Tensor) -> tuple[Tensor, Tensor]:
        a, b = self.x.inverse @ features_x, self.y.inverse @ features_y
        largest = max(self.x.eigenvalues.max(), self.y.eigenvalues.max())
        u, v = (self.x.eigenvalues / largest).sqrt()[None], (self.y.eigenvalues / largest).sqrt()[:, None]
        penalty = REGULARISATION * (v - u) ** 2 / ((1 + v**2) * (1 + u**2))
        return self.solve(a @ a.T, penalty, b @ a.T), self.solve(b @ b.T, penalty.T, a @ b.T)

    def solve(self, gram: Tensor, penalty: Tensor, targets: Tensor) -> Tensor:
        return torch.stack([torch.inverse(gram + row.diag()) @ targets[i] for i, row in enumerate(penalty)])

    def soft_maps(self, features_x: Tensor, features_y: Tensor) -> tuple[Tensor, Tensor]:
        logits = (
            functional.normalize(features_x, dim=1) @ functional.normalize(features_y, dim=1).T / TEMPERATURE
        )
        return logits.softmax(dim=1), logits.T.softmax(dim=1)

    def map_losses(
        self,
        features_x: Tensor,
        features_y: Tensor,
        c_xy: Tensor,
        c_yx: Tensor,
        signal: Tensor,
        times: Tensor,
    ) -> Tensor:
        x, y, (soft_xy, soft_yx) = self.x, self.y, self.soft_maps(features_x, features_y)
        residuals = (
            c_xy - y.inverse @ (soft_yx @ x.basis),
            c_yx - x.inverse @ (soft_xy @ y.basis),
            _diffuse(x, signal, times) - soft_xy @ _diffuse(y, soft_yx @ signal, times),
        )
        return torch.stack([residual.square().sum() for residual in residuals]).sum()


class InOwnProcess:
    """A step with a heap and threads of its own. URSSM runs with the default allocator; we tune ours."""

    def __init__(self, kind: type[ReferenceStep], *arguments: Any, our_allocator: bool = False) -> None:
        self._pool = ProcessPoolExecutor(
            1, get_context("spawn"), _make_hosted, (our_allocator, kind, *arguments)
        )

    def __call__(self) -> None:
        self._pool.submit(_call_hosted, "__call__").result()

    def loss_without_dropout(self, signal: np.ndarray, times: np.ndarray) -> float:
        return self._pool.submit(_call_hosted, "loss_without_dropout", signal, times).result()


_hosted: list[ReferenceStep] = []


def _make_hosted(our_allocator: bool, kind: type[ReferenceStep], *arguments: Any) -> None:
    if our_allocator:
        tune_process()
    _hosted.append(kind(*arguments))


def _call_hosted(method: str, *arguments: Any) -> Any:
    return getattr(_hosted[0], method)(*arguments)


class TunedStep(ReferenceStep):
    """Precomputed dense gradients, a batched Cholesky solve with an implicit gradient, one product with
    each soft map, fused Adam, and `torch.compile` around the encoder and the soft maps."""

    def __init__(self, weights: Weights, pair: list[Operators], compiled: bool = True) -> None:
        super().__init__(weights, pair)
        self.optimiser = torch.optim.Adam(self.params.values(), 1e-3, fused=True)
        self._encode, self._map_losses = super().encode, self._fused_map_losses
        if compiled:
            self._encode, self._map_losses = (
                torch.compile(f, dynamic=False) for f in (self._encode, self._map_losses)
            )

    def encode(self, shape: TorchShape, training: bool) -> Tensor:
        # The check of the loss runs once, and is not worth a compilation of its own.
        return self._encode(shape, True) if training else super().encode(shape, False)

    def gradients(self, shape: TorchShape, spectrum: Tensor, diffused: Tensor) -> list[Tensor]:
        return [shape.gradient_x @ spectrum, shape.gradient_y @ spectrum]

    def solve(self, gram: Tensor, penalty: Tensor, targets: Tensor) -> Tensor:
        return _RowSolve.apply(gram, penalty, targets)

    def map_losses(self, *arguments: Tensor) -> Tensor:  # type: ignore[override]
        return self._map_losses(*arguments)

    def _fused_map_losses(
        self,
        features_x: Tensor,
        features_y: Tensor,
        c_xy: Tensor,
        c_yx: Tensor,
        signal: Tensor,
        times: Tensor,
    ) -> Tensor:
        x, y, k = self.x, self.y, len(c_xy)
        logits = (functional.normalize(features_x, dim=1) / TEMPERATURE) @ functional.normalize(
            features_y, dim=1
        ).T
        on_y = logits.softmax(dim=0).T @ torch.cat([x.basis, signal], dim=1)
        on_x = logits.softmax(dim=1) @ torch.cat([y.basis, _diffuse(y, on_y[:, k:], times)], dim=1)
        residuals = (
            c_xy - y.inverse @ on_y[:, :k],
            c_yx - x.inverse @ on_x[:, :k],
            _diffuse(x, signal, times) - on_x[:, k:],
        )
        return torch.stack([residual.square().sum() for residual in residuals]).sum()


class _RowSolve(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, gram: Tensor, penalty: Tensor, targets: Tensor) -> Tensor:
        systems = gram.repeat(len(gram), 1, 1)
        # Without the same small ridge as ours, float32 Cholesky fails on rank-deficient features.
        systems.diagonal(dim1=1, dim2=2).add_(penalty + 2e-6 * gram.diagonal() + 1e-12)
        factors = torch.linalg.cholesky(systems)
        solution = _substitute(factors, targets)
        context.save_for_backward(factors, solution)
        return solution

    @staticmethod
    def backward(context: Any, *cotangents: Tensor) -> tuple[Tensor, None, Tensor]:
        factors, solution = context.saved_tensors
        adjoint = _substitute(factors, cotangents[0])
        return -adjoint.T @ solution, None, adjoint


def _substitute(factors: Tensor, targets: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factors, targets[..., None], upper=False)
    return torch.linalg.solve_triangular(factors.mT, half, upper=True)[..., 0]


def _diffuse(shape: TorchShape, signal: Tensor, times: Tensor) -> Tensor:
    return shape.basis @ (torch.exp(-shape.eigenvalues[:, None] * times) * (shape.inverse @ signal))
