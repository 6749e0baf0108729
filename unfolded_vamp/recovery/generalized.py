"""The method "generalized": generalised VAMP for a likelihood, with EM for all that is open."""

import torch
from torch import Tensor

from unfolded_vamp.core.tensors import energy
from unfolded_vamp.likelihoods.gaussian import allowed_misfit
from unfolded_vamp.linalg.matrix import Matrix
from unfolded_vamp.network.output import Output, Reading
from unfolded_vamp.recovery import doubts
from unfolded_vamp.recovery.answers import Answers, Doubt
from unfolded_vamp.recovery.scaled import Scaled
from unfolded_vamp.recovery.structured import chunks, iterate_structured
from unfolded_vamp.recovery.task import Request, Task, column_energies


def solve_generalized(
    A: Matrix, reading: Reading, request: Request
) -> tuple[Answers, Tensor, Tensor | None]:
    """For all B · S signals: the answers, each row's offset, and its odds of being an outlier."""
    found = []
    for b, matrix in enumerate(A.parts(1)):
        for chunk in chunks(torch.arange(reading.y.shape[1]), A.shape[-1], request):
            part = [each[b : b + 1, chunk] if torch.is_tensor(each) else each for each in reading]
            found.append(_solve(matrix, Reading._make(part), request))
    answers, offsets, outliers = zip(*found, strict=True)
    joined = None if outliers[0] is None else torch.cat(outliers)
    return Answers.joined(list(answers)), torch.cat(offsets), joined


def _solve(A: Matrix, reading: Reading, request: Request) -> tuple[Answers, Tensor, Tensor | None]:
    likelihood = reading.likelihood
    columns = column_energies(A).flatten()
    z = likelihood.guess(reading.y)
    unit_norm = likelihood.scale_free and request.prior is None
    if likelihood.scale_free:
        x_energy = 1.0 if request.prior is None else request.prior.energy * len(columns)
        z = z * (x_energy * columns.mean() / energy(z)).sqrt()
    offset = torch.zeros_like(z)
    if reading.offsets:
        centres = z.unflatten(-1, (reading.offsets, -1)).mean(-1)
        offset = centres.repeat_interleave(z.shape[-1] // reading.offsets, -1)
    blank = energy(z - offset) == 0  # such a y has no units, so any will do
    task = Task(A, torch.where(blank, z.abs().amax().clamp_min(1e-30), z - offset), request)
    request.announce("generalized", z.shape[1])
    scaled = Scaled(task, equalize=request.basis is None)
    output = Output(reading, scaled.size, offset)
    answers = iterate_structured(task, scaled, "generalized", output)

    residual, freedom = output.fit()
    misfit = (energy(residual) / freedom / output.noise_var).flatten() * task.M
    answers.suspect(~(misfit <= allowed_misfit(task.M)), Doubt.MISFIT)
    doubts.check_noise_share(task, answers, request.noise_var is not None)
    doubts.check_vague(answers, columns, False)
    answers.doubt[blank.flatten() & (answers.doubt > Doubt.VAGUE)] = Doubt.VAGUE
    offsets = torch.as_tensor(output.offset)[0]
    if unit_norm:
        factor = energy(answers.mean).rsqrt().nan_to_num(posinf=1)
        answers.rescale(factor)
        offsets = offsets * factor
    outliers = output.likelihood.outlier_probability(reading.y, output.belief)
    request.advance(z.shape[1])
    return answers, offsets, None if outliers is None else outliers[0]
