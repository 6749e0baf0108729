"""A network with an `ImagePrior`, under noise that is given or estimated."""

from collections.abc import Iterator
from typing import NamedTuple, cast

from torch import Tensor

from unfolded_vamp.core.misfit import allowed_misfit
from unfolded_vamp.core.tensors import energy
from unfolded_vamp.network.stack import UnfoldedVAMP
from unfolded_vamp.priors.imaging_posing import ImagingPosing
from unfolded_vamp.priors.posing import Outcome
from unfolded_vamp.recovery import image_noise
from unfolded_vamp.recovery.imaging import images_at_once
from unfolded_vamp.recovery.problem import Problem
from unfolded_vamp.recovery.solution import Flag, Solution
from unfolded_vamp.recovery.solvers.base import Solver

_FIRST_NOISE = 1e-4  # for an image of unit power: 40 dB
_MISJUDGED = 2.0  # the factor by which a noise variance may be off at a cost of about 0.1 dB
_AUDIBLE = 0.03  # of the error of x. So much noise changes nothing
_RUNAWAY = 10.0  # times the power of x that y shows, and times the first residual
_LEEWAY = 1.0  # times its own variance, by which an estimate may miss y: it is trained for x
_ROUNDING = 1e-5  # of the power of y, which four steps of conjugate gradients may leave


class _Run(NamedTuple):
    """One pass through the layers. `x` and `variance` are in the units of the posing."""

    posing: ImagingPosing
    outcome: Outcome
    x: Tensor
    variance: Tensor

    @property
    def extrinsic(self) -> Tensor:
        """The denoiser's last mean, before the linear step that makes it fit y."""
        return self.x if self.outcome.memory is None else self.outcome.memory.extrinsic.mean


class ImagePriorNetwork(Solver):
    """One pass, or two if that shows another noise than it had assumed."""

    name = "model"
    checks_itself = True

    def chunk_size(self, problem: Problem) -> int:
        return images_at_once(problem.M, problem.N)

    def solve(self, problem: Problem, earlier: Solution) -> Iterator[Solution]:
        assert problem.settings.model is not None
        model = problem.settings.model.on(problem.y)
        noise_var = problem.noise_var
        given = (
            problem.y.real.new_zeros(*problem.y.shape[:2], 1) if noise_var is None else noise_var
        )
        estimators = model.estimators(problem.A, problem.y, given, problem.settings.image_shape)
        posing = cast(ImagingPosing, estimators.posing)
        run = _blind_run(model, posing) if noise_var is None else _run(model, posing)

        posing = run.posing
        noise_var = posing.model.noise_var * posing.y_unit**2 * (1 + posing.model.is_real_form)
        posterior = posing.in_units_of_x(run.x, run.variance)
        solution = Solution.of(problem, posterior, noise_var, len(model.layers))
        solution.prior = problem.settings.model.prior
        solution.flag(_has_run_away(run).flatten(), Flag.DIVERGED)
        if problem.noise_var is not None:
            solution.flag(_is_misfit(run).flatten(), Flag.MISFIT)
        yield solution


def _run(model: UnfoldedVAMP, posing: ImagingPosing) -> _Run:
    estimators = model.estimators_of(posing)
    for step in model.unfold(estimators):
        outcome = estimators.outcome(step)
    return _Run(posing, outcome, *posing.fitted(outcome))


def _blind_run(model: UnfoldedVAMP, posing: ImagingPosing) -> _Run:
    """Each estimate of the noise counts some of the image too, so the least of them is best."""
    A, y = posing.A, posing.model.y
    unexplained = image_noise.beyond_any_image(A, y)
    first = unexplained.nan_to_num(_FIRST_NOISE)
    run = _run(model, posing.with_noise(first))
    if unexplained.isnan().any():
        noise_var = image_noise.in_flat_regions(A, y, run.x, run.extrinsic)
    else:
        noise_var = unexplained.minimum(image_noise.beyond_any_image(A, y - A.forward(run.x)))
    # Too much assumed noise does no harm while it is far below the error. Too little always does.
    is_audible = first > _AUDIBLE * run.variance.mean(-1, keepdim=True)
    if ((noise_var > _MISJUDGED * first) | (is_audible & (first > _MISJUDGED * noise_var))).any():
        return _run(model, posing.with_noise(noise_var))
    return run._replace(posing=posing.with_noise(noise_var))


def _has_run_away(run: _Run) -> Tensor:
    """The last step makes any estimate fit y, so it is the denoiser's own residual that tells."""
    posing = run.posing
    y = posing.model.y
    first, after = (energy(y - posing.A.forward(x)) for x in (posing.start().mean, run.extrinsic))
    allowed = first + _RUNAWAY * posing.count * posing.model.noise_var + 1e-3 * energy(y)
    # Under a blur, y shows only the smooth part of x, and so understates the power of the rest.
    x_power = energy(run.x) / run.x.shape[-1]
    return ~(after <= allowed) | ~(x_power <= _RUNAWAY / posing.A.share)


def _is_misfit(run: _Run) -> Tensor:
    posing = run.posing
    y = posing.model.y
    residual = energy(y - posing.A.forward(run.x))
    noise = allowed_misfit(int(posing.count.max())) * posing.model.noise_var
    leeway = _LEEWAY * run.variance.sum(-1, keepdim=True) + _ROUNDING * energy(y)
    return ~(residual <= noise + leeway)
