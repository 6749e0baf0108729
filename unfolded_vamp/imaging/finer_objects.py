"""CT of an object that is finer than the pixels, as every real one is.

`Radon` interpolates between pixels, which blurs its views by a variance of 1/6 square pixels. A
scanner does not, so any solver sharpens the image by as much, and its edges overshoot. With

    d = (A x)″ / 12,    (1)

the second difference along the detectors, that blur is A x − y ≈ d. An image takes in nearly all of
it. But a little is aliased, and stays in the residual of least squares, just where d is large.
Noise does not gather there, and a sinogram that was simulated with `Radon` leaves nothing.
"""

from torch import Tensor

from unfolded_vamp.core.tensors import power

_DEVIATIONS = 3.0  # by which the residual's power where d is large must exceed that of even noise
# Of the power of d. Simulated sinograms leave under half of it, and real objects 2 to 100 times.
_ALIASED = 1.5e-3


def is_of_finer_object(fitted: Tensor, unexplained: Tensor) -> Tensor:
    """For each A x (S, detectors, angles), and the part of its residual that no image explains."""
    weights = power(fitted.diff(n=2, dim=1) / 12).flatten(1)
    squares = power(unexplained[:, 1:-1]).flatten(1)
    gathered, of_blur = ((weights * each).sum(1) / weights.sum(1) for each in (squares, weights))
    mean = squares.mean(1)
    deviation = mean * (2 * of_blur / weights.sum(1)).sqrt()
    return gathered - mean > (_DEVIATIONS * deviation).maximum(_ALIASED * of_blur)


def without_overshoot(images: Tensor) -> Tensor:
    """Images (..., rows, columns) under the blur that the solver has taken out in vain."""
    for axis in (-2, -1):
        first, last = images.narrow(axis, 0, 1), images.narrow(axis, -1, 1)
        images = images + images.diff(2, axis, prepend=first, append=last) / 12
    return images
