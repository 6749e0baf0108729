"""Images as instruments give them: other units, other grids, counts, and operators that are off."""

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal
from skimage import transform

import unfolded_vamp as uv
from benchmarks.variances import total_variation
from tests.helpers import command
from tests.imaging.helpers import (
    coil_maps,
    disc_image,
    disc_sinogram,
    lines,
    noise_like,
    phantom,
    portrait,
    psnr,
    with_phase,
)
from unfolded_vamp.imaging.contradictions import with_smaller_kernel

DISCS = [(0, 0, 20, 1), (0, 0, 17, -0.6), (6, 4, 5, 0.3), (-7, -5, 3, 0.5)]
BODY = disc_image(DISCS, 48)
ANGLES = np.arange(45) * 4.0
MODEL = uv.load_pretrained("images")
FEW = settings(
    max_examples=5, deadline=None, derandomize=True, database=None, phases=[Phase.generate]
)


def bell(width):
    profile = np.exp(-(np.arange(-6, 7) ** 2) / (2 * width**2))
    return np.outer(profile, profile) / profile.sum() ** 2


@FEW
@given(
    st.sampled_from(["pixels", "ct", "blur"]),
    st.floats(-100, 100),
    st.floats(-6, 6),
    st.sampled_from([-1, 1]),
)
def test_the_result_follows_an_offset_a_scale_and_a_sign(kind, offset, decades, sign):
    x = portrait().mean(0)[10:42, 10:42].ravel()
    A = {
        "pixels": uv.MaskedPixels(noise_like(np.ones((32, 32))) > 0),
        "ct": uv.Radon((32, 32), np.arange(12) * 15.0),
        "blur": uv.Convolution((32, 32), bell(1), "constant"),
    }[kind]
    y = A @ x + 0.01 * noise_like(A @ x)
    scale = sign * 10**decades
    plain = uv.recover(A, y, model=MODEL)
    other = uv.recover(A, scale * (y + A @ np.full_like(x, offset)), model=MODEL)
    assert psnr(other.x / scale - offset, plain.x) > psnr(plain.x, x) + 20
    assert other.variance.mean() / scale**2 == pytest.approx(plain.variance.mean(), rel=0.1)


@FEW
@given(st.floats(-10, 10), st.booleans())
def test_an_echo_off_centre_costs_little(samples, has_phase):
    head = with_phase(phantom((40, 36))) if has_phase else phantom((40, 36))
    A = uv.MultiCoil(coil_maps(head.shape, 4), lines(36), centered=True)

    def score(x):
        y = A @ x.ravel()
        y = y + 0.01 * noise_like(y) * (y != 0)
        return psnr(abs(uv.recover(A, y, model=MODEL).x), abs(head))

    ramp = np.exp(2j * np.pi * np.arange(40)[:, None] / 40)
    assert score(head * ramp**samples) > score(head * ramp**0.5) - 1.5


def test_weights_of_earlier_releases_keep_black_at_zero():
    later = ("prior.is_equivariant", "prior.level.")
    weights = {key: each for key, each in MODEL.state_dict().items() if not key.startswith(later)}
    earlier = uv.load_pretrained("images")
    earlier.load_state_dict(weights)
    assert MODEL.prior.is_equivariant and not earlier.prior.is_equivariant
    # The state of a stored optimiser is for just these.
    assert dict(earlier.named_parameters()).keys() <= weights.keys()
    again = uv.load_pretrained("images")
    again.load_state_dict(earlier.state_dict())
    assert again.prior.level is None


@pytest.mark.parametrize("noise_var", [None, 0.01])
def test_exact_line_integrals_are_recovered_better_than_by_back_projection(noise_var):
    A = uv.Radon(BODY.shape, ANGLES)
    sinogram = disc_sinogram(DISCS, ANGLES, A.detectors) + 0.1 * noise_like(np.ones((68, 45)))
    result = uv.recover(A, sinogram, noise_var, model=MODEL)
    plain = transform.iradon(sinogram, ANGLES, circle=False, output_size=48)
    assert result.converged and psnr(result.x, BODY) > psnr(plain, BODY) + 1.5


def test_a_simulated_sinogram_is_not_taken_for_that_of_a_finer_object():
    A = uv.Radon(BODY.shape, ANGLES)
    y = A @ BODY.ravel()
    assert psnr(uv.recover(A, y + 0.03 * noise_like(y), model=MODEL).x, BODY) > 35


def test_counts_of_stars_stay_positive_and_their_variances_do_no_harm():
    random = np.random.default_rng(0)
    sky = np.full((48, 48), 20.0)
    sky.flat[random.choice(sky.size, 10)] += 2000 * 10 ** random.uniform(0, 2, 10)
    counts = random.poisson(ndimage.convolve(sky, bell(1.2), mode="wrap")).astype(float)
    A = uv.Convolution(sky.shape, bell(1.2))
    untold, told = (
        uv.recover(A, counts, each, model=MODEL, nonnegative=True).x for each in (None, counts + 1)
    )
    assert untold.min() >= 0 and psnr(untold, sky) > psnr(counts, sky) + 15
    assert psnr(told, sky) > psnr(untold, sky) - 0.5


def test_told_variances_remove_hot_pixels():
    x = portrait().mean(0)
    variances = np.where(noise_like(x)[::-1] > 1.5, 1, 1e-4)
    y, A = x + variances**0.5 * noise_like(x), uv.MaskedPixels(np.ones(x.shape, bool))
    assert psnr(uv.recover(A, y, variances, model=MODEL).x, x) > 28


@pytest.mark.parametrize("side", [31, 32])
def test_radon_is_that_of_scikit_image_within_a_circle_and_takes_any_axis(side, monkeypatch):
    x = phantom((side, side))
    wanted = transform.radon(x, ANGLES)
    for most_stored in (2**24, 0):
        monkeypatch.setattr("unfolded_vamp.imaging.operators.radon._MOST_STORED", most_stored)
        A, moved = (uv.Radon(x.shape, ANGLES, center, True) for center in (None, side // 2 + 1.4))
        assert np.allclose(A @ x.ravel(), wanted.ravel())
        sinogram = (moved @ x.ravel()).reshape(side, -1)
        assert uv.Radon.find_center(sinogram, ANGLES) == pytest.approx(moved.center, abs=0.05)
        y = torch.tensor(noise_like(wanted).ravel())
        assert float(moved.adjoint(y) @ torch.tensor(x.ravel())) == pytest.approx(
            y.numpy() @ sinogram.ravel()
        )


def test_an_axis_that_is_off_is_named_and_one_that_cannot_be_found_is_refused():
    sinogram = disc_sinogram(DISCS, ANGLES, 68, offset=-1.3)
    sinogram += 0.05 * noise_like(sinogram)
    assert uv.Radon.find_center(sinogram + 0.3, ANGLES) == pytest.approx(32.7, abs=0.05)
    with pytest.warns(uv.RecoveryWarning, match="axis of rotation"):
        result = uv.recover(uv.Radon(BODY.shape, ANGLES), sinogram, model=MODEL, intercept=True)
    assert not result.converged and psnr(result.x, BODY) > 28
    assert uv.recover(uv.Radon(BODY.shape, ANGLES, 32.7), sinogram, model=MODEL).converged
    with pytest.raises(uv.InputError, match="within the beam"):
        uv.Radon.find_center(sinogram[20:45], ANGLES)


def test_the_command_finds_the_axis_and_keeps_an_object_that_fills_the_detector(tmp_path, capsys):
    discs = [(2, 0, 25, 0.5), (6, 4, 8, 0.4)]
    np.savetxt(tmp_path / "angles.csv", ANGLES)
    np.save(tmp_path / "y.npy", disc_sinogram(discs, ANGLES, 64, offset=2.5))
    files = [tmp_path / name for name in ("angles.csv", "y.npy", "x.npy")]
    command("recover", *map(str, files[:2]), "--operator", "radon", "-o", str(files[2]))
    assert psnr(np.load(files[2]), disc_image(discs, 64)) > 32
    assert "detector 34.50" in "".join(capsys.readouterr())


@pytest.mark.parametrize("intercept", [False, True])
def test_a_kernel_that_is_too_wide_is_named_and_not_sharpened(intercept):
    sharp = np.kron(np.random.default_rng(0).random((10, 10)), np.ones((8, 8)))
    y = ndimage.convolve(sharp, bell(1.2))[8:-8, 8:-8]
    y, x = y + 0.002 * noise_like(y), sharp[8:-8, 8:-8]
    assert uv.recover(uv.Convolution(y.shape, bell(1.2), "open"), y, model=MODEL).converged
    with pytest.warns(uv.RecoveryWarning, match="too wide"):
        A = uv.Convolution(y.shape, bell(1.7), "open")
        found = uv.recover(A, y, model=MODEL, intercept=intercept).x
    assert np.var(found - x.ravel()) < np.var(y - x)


def test_the_kernel_of_a_star_field_is_doubted_only_if_it_is_too_wide():
    """Half of the fields lie on a nebula, whose shapes must not hide that they show points."""
    doubted = np.zeros(2)
    for seed in range(20):
        random = np.random.default_rng(seed)
        glow = ndimage.gaussian_filter(random.normal(size=(64, 64)), 6, mode="wrap")
        sky = 20 + seed % 2 * 300 * (glow / glow.std()).clip(0) ** 2
        sky.flat[random.choice(sky.size, 30)] += 10 ** random.uniform(2.5, 4.5, 30)
        counts = torch.tensor(random.poisson(ndimage.convolve(sky, bell(1.2), mode="wrap")) * 1.0)
        kernels = (uv.Convolution(sky.shape, bell(width)) for width in (1.2, 1.6))
        doubted += [with_smaller_kernel(A, counts[None]) is not None for A in kernels]
    assert doubted[0] == 0 and doubted[1] >= 18


@pytest.mark.parametrize("radius", [20, 28, 40])
def test_the_kernel_of_a_bright_ring_is_doubted_only_if_it_is_too_wide(radius):
    ring = disc_image([(0, 0, radius, 1), (0, 0, radius - 4, -0.7), (9, 8, 4, 0.3)], 96)
    y = torch.tensor(ndimage.convolve(ring, bell(1.5)) + 0.002 * noise_like(ring))
    right, wide = (uv.Convolution(ring.shape, bell(width), "open") for width in (1.5, 2))
    assert with_smaller_kernel(right, y[None]) is None
    assert with_smaller_kernel(wide, y[None]) is not None


def test_an_even_kernel_says_which_centre_it_has():
    x, kernel = phantom((32, 32)), np.ones((2, 4)) / 8
    with pytest.warns(uv.RecoveryWarning, match="even side"):
        uv.recover(uv.Convolution(x.shape, kernel), x, model=MODEL)
    A = uv.Convolution(x.shape, np.pad(kernel, (1, 0)), "constant")
    assert np.allclose(A @ x.ravel(), signal.convolve(x, kernel, "same").ravel())


def test_a_mask_for_each_colour_recovers_a_mosaic():
    x = portrait()
    mask = np.indices((54, 54))[0] % 2 + np.indices((54, 54))[1] % 2 == np.arange(3)[:, None, None]
    assert psnr(uv.recover(uv.MaskedPixels(mask), x * mask, 1e-5, model=MODEL).x, x) > 25
    with pytest.raises(uv.InputError, match="colours first"):
        uv.MaskedPixels(np.moveaxis(mask, 0, -1))


@pytest.mark.parametrize("solver", ["model", "basis", "prior"])
def test_the_variance_shows_what_is_not_measured(solver):
    """A missing wedge of angles for the network, a busy block for wavelets, a hole for TV."""
    rows, columns = np.indices((48, 48))
    x = portrait().mean(0)[3:-3, 3:-3]
    if solver == "model":
        A, x, setting = uv.Radon(x.shape, np.arange(30) * 3.0), BODY, MODEL
    elif solver == "basis":
        A = uv.BlockMatrix(noise_like(np.ones((72, 256))) / 8, x.shape)
        x = np.sin(rows / 20) / 2 + 0.2 * noise_like(x) * (rows // 16 == 1) * (columns // 16 == 1)
        setting = uv.Wavelet(x.shape)
    else:
        A = uv.MaskedPixels((abs(rows - 24) > 5) | (abs(columns - 22) > 5))
        setting = uv.PlugAndPlay(total_variation)
    y = A @ x.ravel()
    result = uv.recover(A, y + 0.003 * noise_like(y), **{solver: setting})
    assert 1 / 3 < np.mean((result.x - x.ravel()) ** 2) / result.variance.mean() < 3


@pytest.mark.parametrize(
    "A",
    [uv.Downsampling((48, 48), 2, bell(0.9), "open"), uv.Radon((48, 48), np.arange(24) * 7.5)],
    ids=["downsampling", "ct"],
)
@pytest.mark.usefixtures("matrix_free")
def test_wavelets_do_not_overstate_their_variance(A):
    x = portrait().mean(0)[3:-3, 3:-3].ravel()
    y = A @ x
    result = uv.recover(A, y + 0.005 * noise_like(y), 0.005**2, basis=uv.Wavelet((48, 48)))
    assert 1 / 3 < np.mean((result.x - x) ** 2) / result.variance.mean() < 3


def test_the_network_does_not_overstate_the_variance_of_a_phantom():
    A, x = uv.Radon((96, 96), np.arange(30) * 6.0), phantom((96, 96)).ravel()
    result = uv.recover(A, A @ x + 0.1 * noise_like(A @ x), model=MODEL)
    assert 1 / 3 < np.mean((result.x - x) ** 2) / result.variance.mean() < 3


def test_the_variance_of_the_network_lies_in_a_hole():
    rows, columns = np.indices((48, 48))
    x, hole = portrait().mean(0)[3:-3, 3:-3], (abs(rows - 24) <= 5) & (abs(columns - 22) <= 5)
    result = uv.recover(uv.MaskedPixels(~hole), x[~hole], 1e-5, model=MODEL)
    inside = result.variance[hole.ravel()]
    assert inside.sum() > result.variance.sum() / 2
    assert 1 / 3 < np.mean((result.x - x.ravel())[hole.ravel()] ** 2) / inside.mean() < 3


def test_wavelets_under_cartesian_lines_are_no_worse_than_the_back_projection():
    x = portrait().mean(0)[3:-3, 3:-3]
    kept = (np.arange(48) % 4 == 0) | (abs(np.arange(48) - 24) < 3)
    A = uv.MaskedFourier(np.tile(kept[:, None], (1, 48)), centered=True)
    y = A @ x.ravel()
    found = uv.recover(A, y + 0.005 * noise_like(y), basis=uv.Wavelet(x.shape)).x
    assert psnr(found, x) > psnr(A.adjoint(torch.tensor(y)).numpy(), x) - 0.1
    on_coefficients = A.checked(torch.cdouble, torch.device("cpu")).after(
        uv.Wavelet(x.shape).checked(torch.cdouble, torch.device("cpu"))
    )
    assert on_coefficients.dense is None  # a factorisation would cost more than all transforms


@pytest.mark.parametrize("kind", ["ct", "fourier"])
def test_a_denoiser_that_diverges_gives_least_squares_and_a_warning(kind):
    x = phantom((24, 24)).ravel()
    A = uv.Radon((24, 24), np.arange(10) * 18.0)
    A = A if kind == "ct" else uv.MaskedFourier(np.tile(lines(24), (24, 1)), centered=True)
    prior = uv.PlugAndPlay(lambda images, sigma: 3 * images.roll(1, -1) - 2 * images)
    with pytest.warns(uv.RecoveryWarning, match="did not converge"):
        result = uv.recover(A, A @ x, prior=prior, max_iter=30)
    assert np.mean(abs(result.x - x) ** 2) < x.var()


@pytest.mark.parametrize("side", [2, 16])
def test_an_even_grey_has_a_finite_variance(side):
    A = uv.MaskedPixels(np.ones((side, side), bool))
    variance = uv.recover(A, np.ones(side**2), 1e-4, basis=uv.DCT((side, side))).variance
    assert np.isfinite(variance).all() and (variance > 0).all()
