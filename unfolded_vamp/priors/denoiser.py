"""A prior that is a small neural network, trained on example signals."""

import inspect
from typing import Any, Self

import torch
from torch import Tensor, nn

from unfolded_vamp.core.belief import Belief, Posterior
from unfolded_vamp.core.checks import check_count
from unfolded_vamp.core.errors import InputError, InputTypeError
from unfolded_vamp.core.tensors import power
from unfolded_vamp.priors import stored_form
from unfolded_vamp.priors.base import Prior
from unfolded_vamp.priors.gaussian_fit import fit_gaussian
from unfolded_vamp.priors.network_prior import ExamplePrior
from unfolded_vamp.priors.preprocessing import Whitening

_DROPOUT = 0.3  # gains about 1 dB with a thousand examples, and costs nothing with many


class LearnedDenoiser(ExamplePrior, nn.Module):
    """The Gaussian of the examples, plus a network's correction that sees the whole vector.

    The layers work on the whitened signal u, where x = mean + basis u. Given a belief (r, Λ) about
    u, the Gaussian alone gives û = r Λ / (1 + Λ), which in the first layer is the Wiener filter.
    The network adds a correction to û, which starts at 0. The variance that goes on
    to the next layer is 1 / (Λ + sharpness), where the sharpness starts at 1 and is learned.

    The estimate's variance is the Wiener filter's, times the signal's whitened energy over the
    expected one. That overstates the error of a trained network, so `recover` calibrates it. Call
    `.eval()` after training, for the dropout; `load_checkpoint` and `recover` do.

    Args:
        examples: signals in rows. Without them, `python train.py` takes its training signals.
        network: your own module, in place of the built-in perceptron. It is called as
            `network(noisy, variance)`, or as `network(noisy)` if it takes one argument, and returns
            a correction in the shape of `noisy`. That is (signals, N), with each entry standardised
            by the examples; for complex signals, N real parts and then N imaginary parts.
            `variance` is (signals, 1).
        width: of the built-in perceptron's two hidden layers.
    """

    mean: Tensor
    spread: Tensor
    root: Tensor
    inverse_root: Tensor

    def __init__(
        self, examples: Any = None, network: nn.Module | None = None, width: int = 384
    ) -> None:
        super().__init__()
        stored_form.forget_arguments(self)
        if not isinstance(network, nn.Module | None):
            raise InputTypeError("network must be a torch.nn.Module, or None for the built-in one.")
        self.width = check_count("width", width)
        self.built_in = network is None
        self.network = network
        self.argument_count = (
            2 if network is None else len(inspect.signature(network.forward).parameters)
        )
        self.gate = nn.Parameter(torch.tensor(float(self.built_in)))  # that one starts at 0 itself
        self.log_sharpness = nn.Parameter(torch.zeros(()))
        if examples is not None:
            fit = fit_gaussian(examples)
            self._allocate(len(fit.mean), fit.mean.is_complex())
            values, vectors = torch.linalg.eigh(fit.root)
            parts = (*fit, (vectors / values) @ vectors.mH)
            for buffer, part in zip(self.buffers(recurse=False), parts, strict=True):
                buffer.copy_(torch.view_as_real(part) if part.is_complex() else part)

    def for_training(self, examples: Tensor, layers: int) -> "LearnedDenoiser":
        return self if hasattr(self, "root") else type(self)(examples, self.network, self.width)

    @property
    def is_complex(self) -> bool:
        return self._fitted("root").is_complex()

    @property
    def whitening(self) -> Whitening:
        basis = self._fitted("spread")[:, None] * self._fitted("root")
        return Whitening(basis, self._fitted("mean"))

    def moments(self) -> tuple[Tensor, Tensor]:
        return self._fitted("mean"), self._fitted("spread").square()

    def at_layer(self, index: int) -> Prior:
        return _Whitened(self)

    def denoise(self, belief: Belief) -> Posterior:
        """The posterior of the whitened signal."""
        precision = belief.precision
        gaussian = belief.mean * (precision / (1 + precision))
        noisy = gaussian @ self._fitted("root").to(gaussian).mT
        variance = (1 + precision).reciprocal().mean(-1, keepdim=True)
        correction = self._correction(noisy, variance.expand(*noisy.shape[:-1], 1))
        mean = gaussian + self.gate * correction @ self._fitted("inverse_root").to(gaussian).mT
        variance = (precision + self.log_sharpness.exp()).reciprocal().expand(mean.shape)
        return Posterior(mean, variance, torch.ones_like(variance))

    def summary(self) -> str:
        return f"a learned denoiser of {sum(part.numel() for part in self.parameters()):,} weights"

    def stored(self) -> dict[str, Any]:
        sizes = {"N": len(self._fitted("mean")), "complex": self.is_complex, "width": self.width}
        return {"fields": sizes if self.built_in else None, "state": stored_form.state_of(self)}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        fields = stored_form.fields_of(cls, stored)
        prior = cls(width=fields["width"])
        with torch.random.fork_rng(devices=[]):
            prior._allocate(fields["N"], fields["complex"])
        return stored_form.with_state(prior, stored)

    def _allocate(self, N: int, is_complex: bool) -> None:
        # Complex buffers are held as pairs, since `.double()` would pass them over.
        pair = (2,) if is_complex else ()
        self.register_buffer("mean", torch.zeros(N, *pair))
        self.register_buffer("spread", torch.ones(N))
        self.register_buffer("root", torch.zeros(N, N, *pair))
        self.register_buffer("inverse_root", torch.zeros(N, N, *pair))
        if self.built_in:
            self.network = Perceptron(N * (1 + is_complex), self.width)

    def _fitted(self, name: str) -> Tensor:
        if not hasattr(self, "root"):
            raise InputError("This LearnedDenoiser has seen no signals: give it examples.")
        values = getattr(self, name)
        paired = name != "spread" and self.root.dim() == 3
        return torch.view_as_complex(values) if paired else values

    def _correction(self, noisy: Tensor, variance: Tensor) -> Tensor:
        assert self.network is not None
        rows = torch.cat([noisy.real, noisy.imag], -1) if noisy.is_complex() else noisy
        if noisy.is_complex() and not self.is_complex:
            raise InputError("The denoiser was trained on real signals, and A or y is complex.")
        arguments = [part.flatten(0, -2).to(self.gate.dtype) for part in (rows, variance)]
        result = self.network(*arguments[: self.argument_count])
        if not isinstance(result, Tensor) or result.shape != arguments[0].shape:
            raise InputError(
                "The denoiser's network must return a tensor in the shape of its input, "
                f"{tuple(arguments[0].shape)}."
            )
        result = result.to(rows.dtype).view(rows.shape)
        return torch.complex(*result.chunk(2, -1)) if noisy.is_complex() else result


class Perceptron(nn.Module):
    """Two hidden layers, which see the shape of a signal apart from its contrast.

    So what they learn of faint signals carries over to strong ones.
    """

    def __init__(self, size: int, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(size + 2, width),
            nn.GELU(),
            nn.Dropout(_DROPOUT),
            nn.Linear(width, width),
            nn.GELU(),
            nn.Dropout(_DROPOUT),
            nn.Linear(width, size),
        )
        for weight in self.layers[-1].parameters():
            nn.init.zeros_(weight)

    def forward(self, noisy: Tensor, variance: Tensor) -> Tensor:
        contrast = (power(noisy).mean(-1, keepdim=True) + 1e-4).sqrt()  # of 1 for a typical signal
        features = torch.cat([noisy / contrast, contrast.log(), variance.sqrt()], -1)
        return self.layers(features) * contrast


class _Whitened(Prior):
    """A denoiser as the layers see it."""

    def __init__(self, denoiser: LearnedDenoiser) -> None:
        self.denoiser = denoiser

    def moments(self) -> tuple[float, float]:
        return 0.0, 1.0

    def posterior(self, belief: Belief) -> Posterior:
        return self.denoiser.denoise(belief)
