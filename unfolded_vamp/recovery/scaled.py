"""A task in working units, in which every signal has the same power."""

import torch
from torch import Tensor

from unfolded_vamp.core.belief import Posterior
from unfolded_vamp.core.tensors import power
from unfolded_vamp.recovery.answers import Answers
from unfolded_vamp.recovery.iteration import FixedPoint
from unfolded_vamp.recovery.task import LEAST_NOISE, WORKING_POWER, Task

_FIRST_NOISE = 0.05  # of the power of y. From above, the noise falls as the estimates improve


class Scaled:
    """`y` = `A` (scale ⊙ x) + n, where the user's y is `size` times this one.

    Attributes:
        noise_var: as given, or where EM starts.
        least_noise: the floor of the noise variance, or None if it was given.
    """

    def __init__(self, task: Task, equalize: bool = True) -> None:
        request = self.request = task.request
        self.A, relative, gain = task.A.equalized
        column_energy = float(power(self.A.norms).mean())
        if not equalize:
            self.A = task.A.divided(gain.expand(1, 1, task.N))
            relative = torch.ones_like(gain)
        self.relative = relative.expand(1, 1, task.N)
        energies = task.energies.view(1, -1, 1)
        x_power = energies / (task.N * column_energy * gain**2)
        if request.prior is not None:
            x_power = x_power.clamp_min(request.prior.energy)
        self.unit = (x_power / WORKING_POWER).sqrt()
        self.size = gain * self.unit
        self.y = task.y / self.size

        y_power = task.N * column_energy * WORKING_POWER / task.M
        least_noise = (LEAST_NOISE * energies / task.M / self.size**2).clamp_min(1e-30 * y_power)
        self.noise_var = torch.full_like(self.size, _FIRST_NOISE * y_power)
        if request.noise_var is not None:
            self.noise_var = (request.noise_var / self.size**2).maximum(least_noise)
        self.least_noise = least_noise if request.noise_var is None else None

    def scales(self, by_column: bool) -> tuple[Tensor, Tensor]:
        """The scale, and the factor from the prior's x to the user's.

        Args:
            by_column: whether the entries' contributions to y are alike, and not their sizes.
        """
        if self.request.prior is not None:
            return self.relative / self.unit, torch.ones_like(self.unit)
        # A column of zeros has no units, so its entry keeps those of x.
        seen = self.relative > 1e-15
        scale = torch.where(seen, 1.0, self.relative) if by_column else self.relative
        return scale, self.unit * scale / self.relative

    def answers(self, point: FixedPoint, noise: Tensor, to_user: Tensor, method: str) -> Answers:
        """In the user's units, and without a doubt so far."""
        mean, variance, support = point.step.posterior
        posterior = Posterior((mean * to_user)[0], (variance * to_user**2)[0], support[0])
        return Answers.of(posterior, (noise * self.size**2).flatten(), method, point.n_iter)
