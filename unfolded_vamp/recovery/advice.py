"""For each diagnostic, its cause in words, and a remedy that the user has not tried yet."""

from dataclasses import dataclass

from torch import Tensor

from unfolded_vamp.recovery.settings import Settings
from unfolded_vamp.recovery.solution import Flag, Solution
from unfolded_vamp.recovery.solvers.gibbs import BURN_IN

_MORE_ROWS = "Take more measurements."
_NOISE = (
    "If you can, give noise_var, which is 0 for exact data: without it, noise and signal cannot "
    "be told apart."
)
_OF_ITERATIONS = Flag.APPROXIMATE | Flag.UNFINISHED | Flag.NO_FIXED_POINT | Flag.MISFIT
_IMAGE_MISFIT = (
    "A may not be what measured y. Check the border of a blur, whether k-space is shifted against "
    "`centered`, the coil maps, the angles, and any noise_var that you gave."
)
_IMAGE_REMEDIES = {
    Flag.BORDER: 'If the scene goes on past the frame, use mode="open", or --border open.',
    Flag.SHIFTED: "Pass centered=True if its origin is in the middle, and False if in the corner.",
    Flag.NO_LEVEL: "Measure the centre of k-space, or check whether the mask is shifted.",
    Flag.UNFOUNDED: 'Try model=load_pretrained("images"), or spread the measurements more evenly.',
    Flag.ROUGH: _IMAGE_MISFIT,
    Flag.MISFIT: _IMAGE_MISFIT,
}
_CAUSES = {
    Flag.BORDER: "y has another border than A gives an image, so the estimate rings from there.",
    Flag.SHIFTED: "The image is under a checkerboard, so k-space is probably shifted.",
    Flag.NO_LEVEL: "A does not measure the brightness of the image.",
    Flag.ROUGH: "The image is far rougher than a regularised least-squares solution.",
    Flag.UNFOUNDED: "The prior has added much to the least-squares solution without removing its "
    "artefacts, so that solution, or the back-projection, may be the better one.",
    Flag.UNKNOWN_NOISE: "Nearly all of y was taken for noise, or x uses up the measurements. x may "
    "be too dense or too weak for this matrix, or A may not belong to y.",
    Flag.COHERENT: "Columns of A are so coherent that several supports may fit, and the variances "
    "may be too small. Sampling, which could help, was skipped: it needs a dense A, few non-zeros "
    "and a prior made of Gaussians.",
    Flag.AVERAGED: "Columns of A nearly repeat each other, and the model's average variances "
    "cannot tell them apart.",
    Flag.FEW_ROWS: "There are too few measurements for VAMP's variances to hold.",
    Flag.UNMIXED: "The sampler's chains disagree, or x has too many non-zeros for them.",
    Flag.MISMATCH: "They fit neither the batch's parameters nor their own.",
    Flag.UNFINISHED: "The iteration came near a fixed point, but missed tol.",
    Flag.NO_FIXED_POINT: "The iteration reached no fixed point.",
    Flag.MISFIT: "They leave more of y unexplained than the noise can.",
    Flag.REFUTED: "A plain fit leaves far less noise than they do, or is far sparser.",
    Flag.UNFAMILIAR: "y is unlike what the model was trained on.",
    Flag.OTHER_MATRIX: "A is another matrix than the model was trained on.",
    Flag.OTHER_OPERATOR: "The model was trained on random block matrices and on Fourier masks that "
    "favour low frequencies, at 5% to 50%, and A acts like neither.",
    Flag.DIVERGED: "The model's layers ran away from y: the image or A is unlike its training.",
}


@dataclass(frozen=True)
class Given:
    """What the user has chosen."""

    settings: Settings
    has_noise_var: bool

    @property
    def assumptions(self) -> list[str]:
        """The arguments that `recover` would otherwise have left to the data."""
        settings = self.settings
        chosen = {
            "noise_var": self.has_noise_var,
            "prior": settings.prior is not None,
            "model": settings.model is not None,
            "nonnegative": settings.nonnegative,
            "joint": settings.joint,
        }
        return [name for name, is_given in chosen.items() if is_given]

    @property
    def more_knowledge(self) -> str:
        """What would narrow a posterior that is sound, but wide."""
        unknown = [] if self.has_noise_var else ["noise_var"]
        unknown += ["a prior"] if self.settings.prior is None and not self.settings.model else []
        return f"Give {' or '.join(unknown)}, if you know it." if unknown else _MORE_ROWS


def advice(solution: Solution, failed_signals: Tensor, given: Given) -> str:
    """The causes that the flags name, and then each of their remedies once."""
    failed = solution[failed_signals]
    flags = [flag for flag in _CAUSES if failed.has(flag).any()]
    is_cut = int(failed.n_iter.max()) >= given.settings.max_iter
    is_batch = len(failed_signals) > 1 and not given.settings.joint
    remedies = dict.fromkeys(_remedy(flag, given, is_cut, is_batch) for flag in flags)
    return " ".join([*(_CAUSES[flag] for flag in flags), *remedies])


def _remedy(flag: Flag, given: Given, is_cut: bool, is_batch: bool) -> str:
    """More iterations help only where they ran out, or were too few for the sampler to start."""
    settings = given.settings
    if flag in _IMAGE_REMEDIES and (flag & Flag.OF_IMAGES or settings.has_denoiser):
        return _IMAGE_REMEDIES[flag]
    if flag & _OF_ITERATIONS and settings.model is None:
        default = Settings.max_iter
        if settings.max_iter < default and (is_cut or settings.max_iter < BURN_IN):
            return f"Raise max_iter to its default of {default}."
        if is_cut and flag == Flag.UNFINISHED:
            return f"Raise max_iter above {settings.max_iter}."
    match flag:
        case Flag.UNKNOWN_NOISE if not given.has_noise_var:
            return _NOISE
        case Flag.COHERENT:
            return "Try a coarser grid of columns."
        case Flag.AVERAGED if settings.model is not None and settings.model.controller is None:
            return "Use model=load_pretrained(), which can, or leave the model out."
        case Flag.AVERAGED:
            return "Leave the model out."
        case Flag.UNFINISHED:
            return f"Raise tol above {settings.tol:g}, if a rougher fixed point will do."
        case Flag.MISMATCH if is_batch:
            return "Recover these signals one by one."
        case Flag.NO_FIXED_POINT | Flag.MISFIT | Flag.MISMATCH | Flag.REFUTED if given.assumptions:
            return f"What you gave may not fit: try without {' or '.join(given.assumptions)}."
        case Flag.REFUTED if settings.basis is None:
            return _NOISE
        case Flag.MISFIT:
            return "Check that A belongs to y."
        case Flag.UNFAMILIAR:
            return "Check its units and its noise, train on such signals, or leave the model out."
        case Flag.OTHER_MATRIX:
            return "Train on this one, or leave the model out."
        case Flag.OTHER_OPERATOR | Flag.DIVERGED if settings.basis is None:
            return "Check the shape, or use basis=Wavelet(shape) in place of the model."
    if settings.basis is None and flag != Flag.FEW_ROWS:
        return "Take more measurements, or a basis in which x is sparser."
    return _MORE_ROWS
