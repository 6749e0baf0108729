"""The method "wiener": a Gaussian per band, for operators that are too far from random for VAMP.

With a hole in the picture, or a blur in the DCT basis, entries of one band are measured in wholly
different degrees. No shared variance then describes them, but a Gaussian prior needs none.
"""

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Posterior
from unfolded_vamp.core.tensors import energy, power
from unfolded_vamp.linalg.conjugate_gradients import solve
from unfolded_vamp.linalg.matrix import Matrix
from unfolded_vamp.linalg.probes import signs
from unfolded_vamp.recovery import doubts
from unfolded_vamp.recovery.answers import Answers
from unfolded_vamp.recovery.task import LEAST_NOISE, Task, column_energies

_STEPS = 10  # of EM, each of which also carries the solver on
_ACCURACY = 1e-3  # of the solver's squared residual, as a share of what the noise causes
_FIRST_NOISE = 1e-3  # of the power of y
_PACE = 100.0  # the most that a variance changes in one step


def solve_wiener(task: Task) -> Answers:
    """EM in MacKay's form: the parameters move until y looks like a problem drawn from them."""
    request = task.request
    bands = request.bands
    assert bands is not None
    S = task.y.shape[1]
    columns = column_energies(task.A)
    y_power = energy(task.y) / task.M
    variance = (y_power * task.M / columns.sum()).expand(-1, -1, task.N)
    noise_var = _FIRST_NOISE * y_power
    if request.noise_var is not None:
        noise_var = (LEAST_NOISE * y_power).clamp_min(request.noise_var)
    x_probe = signs(1, task.N, task.y.dtype, task.y.device)
    noise_probe = signs(1, task.M, task.y.dtype, task.y.device, seed=1)
    x = task.y.new_zeros(1, 2 * S, task.N)  # of the real problems, and then of the drawn ones
    steps = min(_STEPS, request.max_iter)
    for _ in range(steps):
        request.advance(0)
        drawn = x_probe * variance.sqrt()
        y = torch.cat([task.y, task.A.forward(drawn) + noise_probe * noise_var.sqrt()], 1)
        x = _filtered(task.A, y, variance.repeat(1, 2, 1), noise_var.repeat(1, 2, 1), columns, x)
        # An entry is no better known than if all others were given, which tells in a hole.
        error = bands.pooled(power(x[:, S:] - drawn))
        error = error.maximum(1 / (1 / variance + columns / noise_var))
        variance = variance * _factor(bands.pooled(power(x)))
        if request.noise_var is None:
            noise_var = noise_var * _factor(energy(y - task.A.forward(x)))
            noise_var = noise_var.maximum(LEAST_NOISE * y_power)

    posterior = Posterior(x[0, :S], error[0], torch.ones_like(error[0]))
    answers = Answers.of(posterior, noise_var.flatten(), "wiener", steps)
    doubts.check_posterior(task, answers, False)
    return answers


def _filtered(
    A: Matrix, y: Tensor, variance: Tensor, noise_var: Tensor, columns: Tensor, start: Tensor
) -> Tensor:
    """(Aᴴ A + σn² / variance)⁻¹ Aᴴ y, by conjugate gradients with the diagonal taken out."""
    load = noise_var / variance
    root = (columns + load).rsqrt()

    def multiply(u: Tensor) -> Tensor:
        return root * (A.adjoint(A.forward(root * u)) + load * root * u)

    tolerance = _ACCURACY * noise_var * (load * root**2).sum(-1, keepdim=True)
    return root * solve(multiply, root * A.adjoint(y), tolerance, start / root)[0]


def _factor(energies: Tensor) -> Tensor:
    real, drawn = energies.chunk(2, 1)
    return (real / drawn).nan_to_num(1).clamp(1 / _PACE, _PACE)
