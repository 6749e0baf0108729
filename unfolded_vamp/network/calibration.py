"""What a trained network remembers of its data, so that `recover` can tell when to trust it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.core.tensors import energy, power, widened
from unfolded_vamp.linalg.probes import gaussian
from unfolded_vamp.operators.matrix import Matrix
from unfolded_vamp.priors.network_prior import is_separable, whitening_of
from unfolded_vamp.priors.stored_form import decode_all, encode_all

_SAME_MATRIX = 0.01  # the relative difference up to which a matrix is the same, as after rounding
_EXPONENTS = torch.linspace(0, 1.5, 16).tolist()
_POOLED = 20.0  # signals' worth of the common factor, in each entry's own
_MOST_WHITENED = 256  # measurements, whose covariance is stored
_LEAST_BATCH = 16  # signals, whose median lies in the outer 5% by chance less than once in 10⁶
_RIDGE = 1e-3  # of the mean variance, which is added to that covariance


@dataclass(frozen=True)
class VarianceMap:
    """Corrects a network's variances v, with the sum V, to v · factors · (V / typical)^(b − 1)."""

    factors: Tensor  # (N,)
    typical: float
    b: float

    @classmethod
    def fitted(cls, variances: Tensor, errors: Tensor) -> "VarianceMap":
        """The map of the largest likelihood for the squared errors (S, N) of a validation."""
        variances = widened(variances).clamp_min(1e-30)
        totals = variances.sum(-1, keepdim=True)
        typical = float(totals.log().mean().exp())
        error = widened(errors).sum(-1, keepdim=True)

        def cost(b: float) -> float:  # the logarithms of the powers sum to 0, and so drop out
            return float((error / (totals / typical) ** b).mean())

        b = min(_EXPONENTS, key=cost)
        shaped = variances * (totals / typical) ** (b - 1)
        # Each signal counts alike, however large its error.
        expected = (shaped / shaped.sum(-1, keepdim=True)).mean(0)
        found = (errors / shaped.sum(-1, keepdim=True)).mean(0)
        common = found.sum().expand(len(found))
        factors = (found / expected).lerp(common, _POOLED / (_POOLED + len(errors)))
        return cls(factors.clamp_min(1e-12).float(), typical, b)

    def __call__(self, variances: Tensor) -> Tensor:
        totals = variances.sum(-1, keepdim=True).clamp_min(1e-300)
        return variances * self.factors.to(variances) * (totals / self.typical) ** (self.b - 1)


@dataclass(frozen=True)
class MeasurementRange:
    """The range of two statistics of y: its energy, and its Mahalanobis distance from the mean.

    The distance needs one matrix, not too many rows, and three times as many signals.
    """

    mean: Tensor | None
    whitening: Tensor | None
    quantiles: Tensor  # (4, statistics): the least, 5%, 95% and the largest

    @classmethod
    def fitted(cls, training: Tensor, validation: Tensor, same_matrix: bool) -> "MeasurementRange":
        y = widened(training)
        mean = None
        whitening = None
        if same_matrix and y.shape[1] <= min(_MOST_WHITENED, len(y) // 3):
            mean = y.mean(0)
            values, vectors = torch.linalg.eigh((y - mean).mT @ (y - mean).conj() / len(y))
            whitening = vectors.conj() * (values + _RIDGE * values.mean()).rsqrt()
        seen = _statistics(torch.cat([y, widened(validation)]), mean, whitening)
        return cls(mean, whitening, seen.quantile(seen.new_tensor([0, 0.05, 0.95, 1]), 0))

    def unlike(self, y: Tensor) -> Tensor:
        """Signals (S, M) well beyond all that were seen; or all, if most are among the rarest."""
        found = _statistics(y, self.mean, self.whitening)
        least, low, high, largest = self.quantiles.to(found)
        middle = found.median(0).values
        shifted = ((middle < low) | (middle > high)) & (len(y) >= _LEAST_BATCH)
        return ((found < least / 4) | (found > 1.5 * largest) | shifted).any(-1)


def _statistics(y: Tensor, mean: Tensor | None, whitening: Tensor | None) -> Tensor:
    if mean is None or whitening is None:
        return energy(y)
    centred = y - mean.to(y.device)
    return torch.cat([energy(y), energy(centred @ whitening.to(centred))], -1)


@dataclass(frozen=True)
class Calibration:
    """The training's noise, its matrix if that was fixed, and what its signals were like.

    Attributes:
        gain: the root mean square of that matrix's column norms.
        sketch: its product with fixed random vectors.
    """

    noise_var: float
    gain: float
    sketch: Tensor | None
    variances: VarianceMap
    y_range: MeasurementRange

    def is_other_matrix(self, A: Matrix) -> bool:
        """Whether A differs from the training's by more than its units."""
        if self.sketch is None:
            return False
        ours = sketch_of(A).cpu()
        if ours.shape[-2:] != self.sketch.shape[-2:]:
            return True
        sizes = [part.norm(dim=(-2, -1), keepdim=True) for part in (ours, self.sketch)]
        difference = ours / sizes[0] - self.sketch / sizes[1]
        return bool(difference.norm(dim=(-2, -1)).max() > _SAME_MATRIX)

    def stored(self) -> dict[str, Any]:
        parts = {"variances": vars(self.variances), "y_range": vars(self.y_range)}
        return encode_all(vars(self) | parts)

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Calibration":
        fields = decode_all(stored)
        fields["variances"] = VarianceMap(**fields["variances"])
        fields["y_range"] = MeasurementRange(**fields["y_range"])
        return cls(**fields)


def sketch_of(A: Matrix) -> Tensor:
    """Two products, which tell one matrix from another."""
    probes = gaussian(2, A.shape[-1], torch.float64, torch.device("cpu"))
    return A.forward(probes.to(A.device, A.dtype)).detach()


def gain_of(A: Matrix) -> float:
    return float(power(A.norms).mean().sqrt())


def check_model(model: Any, shape: Sequence[int]) -> None:
    """Raise if the network's d and e were trained on a matrix of another shape."""
    if model.controller is not None:  # which serves any matrix
        check_entries_match(model, shape)
    elif model.trained_shape not in (None, tuple(shape)) and is_separable(model.prior):
        raise InputError(
            f"The model was trained on a matrix of shape {model.trained_shape}, and A has the "
            f"shape {tuple(shape)}: train on this matrix, or leave the model out."
        )


def check_entries_match(model: Any, shape: Sequence[int]) -> None:
    """Raise if the network has weights for each entry of x, and A has other entries."""
    prior = model.prior
    if model.trained_shape is None or model.trained_shape[1] == shape[1] or not is_separable(prior):
        return
    weights = [
        each
        for name, each in model.named_parameters()
        if not (name.endswith(".shift") or name.startswith("controller."))
    ]
    weights += [each for each in prior.moments() if isinstance(each, Tensor)]
    if whitening_of(prior) is not None or any(
        model.trained_shape[1] in each.shape for each in weights
    ):
        raise InputError(
            f"The model was trained on a matrix of shape {model.trained_shape}, with weights for "
            f"each entry of x, and A has the shape {tuple(shape)}: train on this matrix."
        )
