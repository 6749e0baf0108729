"""What y alone says against a scanner's axis of rotation, or against the size of a blur's kernel.

An image can take in nearly all of such an error, so no residual shows it. Each test therefore asks
whether y is far better explained by a neighbour of the operator. If so, the solver gets that
neighbour, since it would sharpen the difference between the two, and the result is flagged.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from unfolded_vamp.core.tensors import energy, power
from unfolded_vamp.imaging.network.levels import mean_level
from unfolded_vamp.imaging.operators.convolution import Convolution
from unfolded_vamp.imaging.operators.radon import Radon
from unfolded_vamp.imaging.operators.rotation_axis import find_axis

_HARMLESS_SHIFT = 0.3  # detectors
_SCALES = (1.0, 0.82, 0.7, 0.55)  # of the kernel's size. One that is too small does little harm
_SIDES = (32, 128)  # the least that has a spectrum to judge, and the most that is looked at
_MOST_TESTED = 3  # images of a batch, which all have the same kernel
_TAPERED = 0.2  # of each side, at either end
_FREQUENCIES = 2000  # about so many are fitted
_LOWEST = 0.02  # cycles per pixel. Below that, the taper shapes the spectrum
_LEAKAGE = 0.02  # of each frequency's neighbours, which the taper mixes in
_SLOPES = (2.0, 2.5, 3.0, 4.0)  # of a scene's spectrum, from rich texture to smooth shapes
_SLOPES_OF_POINTS = (0.0, 1.0)  # which in any other scene would excuse a kernel that is too wide
_SKEWED = 0.6  # 98% of star fields are more so, and 4% of photographs
_ROUND = 0.4  # of the kernel's roundness. Noisy stars have half of it, and lines next to none
_AROUND = 15  # pixels, whose mean is the sky or the nebula behind a point
_OWN_BLURS = (0.0, 10.0, 30.0, 80.0)  # 4 π² times the variance of a blur that a scene has itself
# These two doubt 0.6% of the right kernels on 2,000 simulated blurs.
_OF_EDGES = 0.3  # the weight of the edges' area beside the spectrum's misfit, both in logarithm
_BETTER = 0.03  # what each step of size must gain. Twice that for stars, whose spectrum ripples
_RINGING = 3e-3  # a ridge on the gradient, which bounds the ringing of the inverse filter


def with_found_axis(A: Radon, sinograms: Tensor) -> Radon | None:
    """For sinograms (S, detectors, angles); or None if the axis fits.

    A center that the user gave stays, since a calibration is surer than a centre of mass.
    """
    axis = find_axis(sinograms, A.angles)
    if not axis.differs_from(A.center, _HARMLESS_SHIFT):
        return None
    if A.is_center_given:
        return A
    return Radon(A.image_shape, A.angles, axis.center, A.detectors == max(A.image_shape))


def with_smaller_kernel(A: Convolution, blurred: Tensor) -> Convolution | None:
    """For images (S, rows, columns); or None if the kernel fits.

    A smaller kernel gains by explaining the spectrum better, and by giving sparser edges. Either
    test alone is misled by some scenes: the first by rings and texture, and the second by stars.
    """
    if min(blurred.shape[1:]) < max(_SIDES[0], 2 * max(A.kernel.shape)) or A.kernel.is_complex():
        return None
    kernel = A.kernel.detach().cpu().double()
    tested = torch.linspace(0, len(blurred) - 1, min(len(blurred), _MOST_TESTED)).long()
    of_grey = A.forward(blurred.new_ones(A.shape[1])).detach().cpu()  # which a black border dims
    images = blurred[tested].flatten(1)
    images = images - mean_level(of_grey, images, energy(kernel.flatten()) * A.shape[1]) * of_grey
    spectra = _Spectra.of(images.view(-1, *A.sides), kernel)
    best = int(torch.tensor([spectra.best_scale(image) for image in range(len(tested))]).median())
    if best == 0:
        return None
    # Each weight moves towards the centre, and is shared between the two pixels beside it.
    places = [torch.arange(width).double() - width // 2 for width in kernel.shape]
    left, right = ((1 - (at[:, None] - _SCALES[best] * at).abs()).relu() for at in places)
    return Convolution(A.sides, left @ kernel @ right.T, A.mode)


class _Spectra(NamedTuple):
    """Of the middle of each image, in the order of `rfft2`.

    Attributes:
        gradients: the transforms (S, 2, ·, ·) of its tapered gradient, which has no border.
        responses: of the kernel at each of `_SCALES`, with a norm of 1 at most.
        laplacian: the power of the gradient of white noise.
        squared: each frequency's size, squared.
        noise_var: of each image, from the frequencies at which the kernel leaves least.
        has_points: for each image, whether it shows points more than shapes.
    """

    gradients: Tensor
    responses: Tensor
    laplacian: Tensor
    squared: Tensor
    noise_var: Tensor
    has_points: Tensor

    @classmethod
    def of(cls, blurred: Tensor, kernel: Tensor) -> "_Spectra":
        for axis in (1, 2):
            side = min(blurred.shape[axis] - 1, _SIDES[1]) // 2 * 2
            blurred = blurred.narrow(axis, (blurred.shape[axis] - 1 - side) // 2, side + 1)
        gradients = torch.stack([blurred.diff(dim=1)[..., :-1], blurred.diff(dim=2)[:, :-1]], 1)
        unit = gradients.abs().amax((1, 2, 3)).clamp_min(torch.finfo(blurred.dtype).tiny)
        scene, point = blurred / unit[:, None, None], F.pad(kernel / kernel.norm(), (6,) * 4)[None]
        has_points = _skewness(scene) > _SKEWED
        has_points &= _roundness(scene) > _ROUND * _roundness(point)
        rows, columns = gradients.shape[2:]
        taper = _taper(rows).outer(_taper(columns))
        gradients = (
            (gradients / unit.view(-1, 1, 1, 1)).float() * taper / power(taper).mean().sqrt()
        )
        gradients = torch.fft.rfft2(gradients, norm="ortho")

        down, along = torch.fft.fftfreq(rows), torch.fft.rfftfreq(columns)
        left, right = map(_waves, (down, along), kernel.shape)
        responses = left @ (kernel / kernel.abs().sum()).to(left) @ right.mT
        laplacian = (2 * (math.pi * down[:, None]).sin()) ** 2 + (2 * (math.pi * along).sin()) ** 2
        laplacian[0, 0] = math.inf
        passed = power(responses[0]) / laplacian**1.5  # of a typical scene
        is_weak = (passed <= passed.quantile(0.1)) & laplacian.isfinite()
        noise_var = (power(gradients).sum(1) / laplacian)[:, is_weak].median(1).values / math.log(2)
        squared = down[:, None] ** 2 + along**2
        return cls(gradients, responses, laplacian, squared, noise_var + 1e-12, has_points)

    def best_scale(self, image: int) -> int:
        """Its place in `_SCALES`."""
        steps = torch.arange(len(_SCALES))
        costs = self._misfits(image).log() + _BETTER * steps
        if self.has_points[image]:
            return int((costs + _BETTER * steps).argmin())
        edges = [torch.fft.irfft2(self.sharpened(k)[image]).norm(dim=0) for k in steps.tolist()]
        areas = torch.stack([each.square().sum() ** 2 / each.pow(4).sum() for each in edges])
        return int((costs + _OF_EDGES * areas.log()).nan_to_num(0).argmin())

    def sharpened(self, scale: int) -> Tensor:
        """The gradients after a Wiener filter."""
        response = self.responses[scale]
        of_scene = power(self.gradients).sum(1).mean((1, 2)) / power(self.responses[0]).mean()
        ridge = _RINGING + 3 * self.noise_var / (of_scene + 1e-12)  # edges are sparse: hence the 3
        ridge = ridge.view(-1, 1, 1, 1) * self.laplacian
        return self.gradients * response.conj() / (power(response) + ridge)

    def _misfits(self, image: int) -> Tensor:
        """For each scale, the least mean square by which a scene misses ln of the periodogram."""
        places = (self.squared.flatten() > _LOWEST**2).nonzero()[:, 0]
        places = places[:: max(1, len(places) // _FREQUENCIES)]
        found = (power(self.gradients[image]).sum(0) / self.laplacian).flatten()[places]
        found = (found + 1e-12).log() + 0.5  # which the logarithm of a periodogram lacks
        gains = power(self.responses)
        gains = gains + _LEAKAGE * F.avg_pool2d(gains, 5, 1, 2, count_include_pad=False)
        squared = self.squared.flatten()[places]
        slopes = torch.tensor(_SLOPES + _SLOPES_OF_POINTS * bool(self.has_points[image]))
        slopes, blurs = slopes[:, None, None], torch.tensor(_OWN_BLURS)[:, None]
        scenes = (squared ** (-slopes / 2) * (-blurs * squared).exp()).flatten(0, 1)
        signal = gains.flatten(1)[:, None, places] * scenes + 1e-20
        is_low = squared < (5 * _LOWEST) ** 2  # where noise does not count
        signal *= (found[is_low] - signal[..., is_low].log()).mean(-1, keepdim=True).exp()
        for _ in range(2):  # steps of Gauss and Newton for the scene's level
            total = signal + self.noise_var[image]
            shares = signal / total
            step = ((found - total.log()) * shares).sum(-1) / shares.square().sum(-1)
            signal *= step.nan_to_num(0).clamp(-2, 2).exp()[..., None]
        return (found - (signal + self.noise_var[image]).log()).square().mean(-1).amin(1)


def _skewness(images: Tensor) -> Tensor:
    """Of each one's detail, from 0 to 1. Unlike a point, an edge has a bright and a dark side."""
    cut = _AROUND // 2 - 1
    detail = F.avg_pool2d(images, 3, 1)[:, cut:-cut, cut:-cut] - F.avg_pool2d(images, _AROUND, 1)
    return detail.pow(3).sum((1, 2)).abs() / detail.abs().pow(3).sum((1, 2))


def _roundness(images: Tensor) -> Tensor:
    """How alike the two curvatures are where they are largest: 1 at a peak, and 0 on a ridge."""
    smooth = F.avg_pool2d(images, 3, 1)
    down, along = _inner_slope(smooth, 1), _inner_slope(smooth, 2)
    a, mixed, b = _inner_slope(down, 1), _inner_slope(down, 2), _inner_slope(along, 2)
    size = (a**2 + b**2) / 2 + mixed**2
    return ((a * b - mixed**2) * size).sum((1, 2)) / size.square().sum((1, 2))


def _inner_slope(images: Tensor, axis: int) -> Tensor:
    return torch.gradient(images, dim=axis)[0][:, 1:-1, 1:-1]


def _taper(length: int) -> Tensor:
    """Tukey's window."""
    from_end = 0.5 - (torch.linspace(0, 1, length) - 0.5).abs()
    return (math.pi / 2 * (from_end / _TAPERED).clamp_max(1)).sin().square()


def _waves(frequencies: Tensor, width: int) -> Tensor:
    """For each scale, the Fourier matrix of a kernel's side."""
    places = torch.tensor(_SCALES)[:, None, None] * (torch.arange(width) - width // 2)
    return (-2j * math.pi * frequencies[:, None] * places).exp()
