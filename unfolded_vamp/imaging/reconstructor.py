"""The image network in the form in which DeepInverse takes a model."""

from typing import Any

import torch
from torch import Tensor, nn

from unfolded_vamp.core.checks import check_number
from unfolded_vamp.core.errors import InputError
from unfolded_vamp.imaging.network.prior import ImagePrior
from unfolded_vamp.imaging.operators.physics import Part, flat_problems
from unfolded_vamp.network.run import in_training
from unfolded_vamp.network.stack import UnfoldedVAMP, uncompiled
from unfolded_vamp.recovery.recover import recover
from unfolded_vamp.storage.checkpoint import load_pretrained


class ImageReconstructor(nn.Module):
    """`x = model(y, physics)`, for any linear physics of DeepInverse, its `Trainer` and its `test`.

    The physics may hold a mask or a filter for each image, or be a stack of several. x has the
    shape (batch, channels, rows, columns), where two channels are a complex image. The model starts
    in evaluation mode, in which it warns as `recover` does. Under `torch.no_grad()` it is fastest.

    Args:
        network: one with an `ImagePrior`. By default, `load_pretrained("images")`.
        noise_var: of each entry of y. By default it is that of the physics' `GaussianNoise`, and
            is estimated under any other noise model.
    """

    def __init__(self, network: UnfoldedVAMP | None = None, noise_var: float | None = None) -> None:
        super().__init__()
        self.network = load_pretrained("images") if network is None else uncompiled(network)
        if not isinstance(self.network, UnfoldedVAMP) or not isinstance(
            self.network.prior, ImagePrior
        ):
            raise InputError('network must have an ImagePrior, as load_pretrained("images") has.')
        if noise_var is not None:
            noise_var = check_number("noise_var", noise_var, at_least=0)
        self.noise_var = noise_var
        self.eval()

    def forward(self, y: Any, physics: Any, **ignored: Any) -> Tensor:
        """DeepInverse's tools pass further keywords to some models. This one needs none."""
        parts = flat_problems(physics, y, self.noise_var)
        return torch.cat([part.A.images(self._estimate(part)) for part in parts])

    def _estimate(self, part: Part) -> Tensor:
        A, y, noise_var = part
        is_learned = any(weight.requires_grad for weight in self.parameters())
        needs_gradient = torch.is_grad_enabled() and (is_learned or y.requires_grad)
        if noise_var is None or not (needs_gradient and self.training):
            checked = recover(A, y.detach(), noise_var, model=self.network)
            if not needs_gradient:
                return checked.x
            noise_var = y.real.new_tensor(checked.noise_var) if noise_var is None else noise_var
        with in_training():
            return self.network(A, y, noise_var.to(y.real)).mean
