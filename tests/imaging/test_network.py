"""The shipped image weights under the instruments that users have, and the checks of images."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.sparse import diags_array

import unfolded_vamp as uv
from tests.imaging.helpers import (
    BLUR,
    centred_fft,
    coil_maps,
    lines,
    noise_like,
    phantom,
    photographed,
    portrait,
    psnr,
    with_phase,
)
from unfolded_vamp.imaging.network.linear_step import LEAST_RIDGE, ImagingMatrix
from unfolded_vamp.imaging.task.total_variation import total_variation

pytestmark = pytest.mark.filterwarnings("error::unfolded_vamp.RecoveryWarning")
SIDES = (48, 48)
CHANCE = np.random.default_rng(0).random(SIDES)
AXIS = np.fft.fftfreq(48)
MASK = 0.2 + (np.hypot(AXIS[:, None], AXIS) < 0.12) > CHANCE
MAPS = coil_maps(SIDES, 4)


@pytest.fixture(scope="module")
def net():
    return uv.load_pretrained("images")


@pytest.fixture(scope="module")
def x():
    return portrait().mean(0)[3:-3, 3:-3]


def noisy(A, x, deviation):
    y = A @ x.ravel()
    return y + deviation * noise_like(y) * (y != 0 if np.iscomplexobj(y) else 1)


class Products(uv.Operator):
    """It hides all structure, and notes each product."""

    def __init__(self, A):
        super().__init__(A.shape)
        self.A, self.image_shape, self.seen = A, A.image_shape, []

    def forward(self, x):
        self.seen.append((x.dtype, x[..., 0].numel()))
        return self.A.forward(x)

    def adjoint(self, y):
        self.seen.append((y.dtype, y[..., 0].numel()))
        return self.A.adjoint(y)


@pytest.mark.parametrize(
    ("A", "deviation"),
    [
        (uv.Convolution(SIDES, BLUR), 0.01),
        (uv.Downsampling(SIDES, 2, BLUR), 0.005),
        (uv.MaskedPixels(CHANCE < 0.3), 0.005),
        (uv.Radon(SIDES, np.arange(15) * 12), 0.05),
        (uv.MultiCoil(MAPS, lines(48, 5), centered=True), 0.01),
    ],
    ids=lambda each: type(each).__name__,
)
@pytest.mark.usefixtures("matrix_free")
def test_one_set_of_weights_beats_total_variation_and_knows_its_error(net, x, A, deviation):
    x = with_phase(x) if A.dtype.is_complex else x
    y = noisy(A, x, deviation)
    weights = deviation**2 * np.array([3, 10, 30])
    tv = [total_variation(A, torch.tensor(y)[None], 0, weight, 40) for weight in weights]
    told, blind = (uv.recover(A, y, given, model=net) for given in (deviation**2, None))
    assert psnr(told.x, x) > max(psnr(each, x) for each in tv) + 0.5
    assert psnr(blind.x, x) > psnr(told.x, x) - 0.7
    understated = np.mean(abs(told.x - x.ravel()) ** 2) / told.variance.mean()
    assert 1 / 3 < understated < 3
    if not isinstance(A, uv.MaskedPixels | uv.Downsampling):  # whose y has no part without signal
        assert blind.noise_var == pytest.approx(deviation**2, rel=0.5)


def test_the_variance_is_right_where_the_coils_can_part_the_aliases(net, x):
    A, x = uv.MultiCoil(MAPS, lines(48, 3), centered=True), with_phase(x)
    found = uv.recover(A, noisy(A, x, 0.01), 1e-4, model=net)
    assert 1 / 3 < np.mean(abs(found.x - x.ravel()) ** 2) / found.variance.mean() < 3


@pytest.mark.parametrize("deviation", [0, 0.05])
def test_x_is_complex_where_the_data_say_so(net, x, deviation):
    A = uv.MaskedFourier(MASK)
    y = noisy(A, x, deviation)
    real = uv.recover(A, y, model=net).x
    assert real.dtype == np.float64 and psnr(real, x) > psnr(A.adjoint(torch.tensor(y)).real, x) + 1
    y = noisy(A, with_phase(x), deviation)
    found = uv.recover(A, y, model=net).x
    assert psnr(found, with_phase(x)) > psnr(A.adjoint(torch.tensor(y)), with_phase(x)) + 1
    with pytest.warns(uv.RecoveryWarning):
        assert uv.recover(A, y, deviation**2, model=net, real=True).x.dtype == np.float64


def test_zeros_where_nothing_was_measured_change_nothing(net, x):
    A = uv.MaskedFourier(MASK)
    on_grid = uv.recover(A, MASK * np.fft.fft2(x, norm="ortho"), model=net).x
    np.testing.assert_allclose(on_grid, uv.recover(A, A @ x.ravel(), model=net).x, atol=1e-4)
    kept = CHANCE < 0.5
    with_zeros = diags_array(kept.ravel() * 1.0).tocsr()
    for options in ({"model": net, "shape": SIDES}, {"basis": uv.DCT(SIDES)}):
        found = uv.recover(with_zeros, (kept * x).ravel(), 1e-4, **options).x
        expected = uv.recover(uv.MaskedPixels(kept), kept * x, 1e-4, **options).x
        assert psnr(found, x) == pytest.approx(psnr(expected, x), abs=0.2)


@pytest.mark.parametrize("method", ["model", "network", "wavelets"])
def test_a_scene_that_goes_on_past_the_frame_is_deblurred(net, method):
    y, x = photographed(portrait().mean(0))
    A = uv.Convolution(SIDES, BLUR, "open")
    if method == "network":
        found = net(A, torch.tensor(y), 0.004**2).mean.detach()
    else:
        options = {"model": net} if method == "model" else {"basis": uv.Wavelet(SIDES)}
        result = uv.recover(A, y, **options)
        found = result.x
        assert result.variance.shape == (x.size,)
    assert psnr(found, x) > psnr(y, x) + (2 if method == "wavelets" else 3)


def test_colours_gain_from_being_recovered_together(net):
    x = portrait()[:, :48, :48]
    A = uv.MaskedPixels(CHANCE < 2)
    y = x + 0.1 * noise_like(x)
    apart = uv.recover(A, y, 0.01, model=net).x
    together = uv.recover(A, y, 0.01, model=net, shape=x.shape).x
    assert apart.shape == (3, 48 * 48) and psnr(together, x) > psnr(apart, x) + 0.5


def test_a_general_operator_takes_few_products_in_single_precision(net, x):
    A = Products(uv.MultiCoil(MAPS, np.fft.ifftshift(lines(48))))
    y = noisy(A.A, with_phase(x), 0.01)
    found = uv.recover(A, y, 1e-4, model=net).x
    assert sum(count for _, count in A.seen) < 300
    assert {dtype.to_real() for dtype, _ in A.seen} == {torch.float32}
    np.testing.assert_allclose(found, uv.recover(A.A, y, 1e-4, model=net).x, atol=2e-3)


def test_the_units_of_the_operator_and_of_y_do_not_matter(net, x):
    y, _ = photographed(portrait().mean(0))
    expected = uv.recover(uv.Convolution(SIDES, BLUR, "open"), y, model=net).x
    for gain, unit in ((1e-7, 1e-20), (1e6, 1e25)):
        found = uv.recover(uv.Convolution(SIDES, gain * BLUR, "open"), gain * unit * y, model=net).x
        np.testing.assert_allclose(found / unit, expected, atol=5e-3)


@pytest.mark.parametrize(
    "A",
    [
        uv.Convolution((6, 8), BLUR[2:5, 1:5]),
        uv.MaskedFourier(CHANCE[:6, :8] < 0.5),
        uv.MaskedPixels(CHANCE[:6, :8] < 0.5),
        uv.BlockMatrix(CHANCE[:3, :4], (6, 8)),
    ],
    ids=lambda A: type(A).__name__,
)
def test_the_linear_step_is_exact_where_products_show_a_structure(A):
    matrix = ImagingMatrix(A.checked(torch.float32, torch.device("cpu")), (1, 6, 8))
    entries = matrix.to_dense()
    y = entries @ torch.linspace(0, 1, 48).to(entries.dtype)
    system = entries.mH @ entries + (0.2 + LEAST_RIDGE) * torch.eye(48)
    step = matrix.step(y[None, None], torch.full((1, 1, 1), 0.2))[0, 0]
    assert matrix.is_exact
    torch.testing.assert_close(system @ step, entries.mH @ y, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("mode", ["wrap", "constant"])
@pytest.mark.parametrize("method", ["model", "basis"])
def test_a_wrong_border_is_named_and_a_right_one_is_not(net, method, mode):
    y, x = photographed(0.2 + portrait().mean(0) + np.linspace(0, 0.5, 54))
    A = uv.Convolution(SIDES, BLUR, mode)
    options = {"model": net} if method == "model" else {"basis": uv.Wavelet(SIDES), "max_iter": 40}
    with pytest.warns(uv.RecoveryWarning, match='another border.*mode="open"'):
        assert not uv.recover(A, y, **options).converged
    if method == "model":
        right = ndimage.convolve(x, BLUR, mode=mode) + 0.004 * noise_like(x)
        assert uv.recover(A, right, **options).converged


def test_shifted_k_space_is_named(net, x):
    mask = np.fft.fftshift(MASK)
    with pytest.warns(uv.RecoveryWarning, match="k-space is probably shifted"):
        assert not uv.recover(uv.MaskedFourier(mask), mask * centred_fft(x), model=net).converged
    with pytest.warns(uv.RecoveryWarning) as caught:
        uv.recover(uv.MaskedFourier(MASK), mask * centred_fft(x), model=net)
    assert "shifted or transposed" in str(caught[0].message)


@pytest.mark.parametrize("fault", ["maps", "centre", "angles"])
@pytest.mark.usefixtures("matrix_free")
def test_an_operator_that_did_not_measure_y_is_warned_of(net, fault):
    x = phantom(SIDES)
    y = centred_fft(MAPS * x) * lines(48)
    A = uv.MultiCoil(MAPS.transpose(0, 2, 1), lines(48), centered=True)
    if fault == "centre":
        A = uv.MultiCoil(MAPS, lines(48))
    if fault == "angles":
        x = np.roll(x, 5, 0) * np.linspace(0, 2, 48)
        y = uv.Radon(SIDES, np.arange(20) * 18) @ x.ravel()
        A = uv.Radon(SIDES, np.arange(20) * 9)
    with pytest.warns(uv.RecoveryWarning, match="A may not be what measured y|shifted"):
        assert not uv.recover(A, y, model=net).converged


def test_a_mask_without_the_centre_of_k_space_is_warned_of(net, x):
    A = uv.MaskedFourier((CHANCE < 0.4) & (AXIS[:, None] ** 2 + AXIS**2 > 0))
    with pytest.warns(uv.RecoveryWarning, match="does not measure the brightness"):
        uv.recover(A, A @ x.ravel(), model=net)


def test_wavelets_that_fall_behind_the_back_projection_say_so(x):
    kept = np.isin(np.arange(48), [0, 1, 47, 7, 12, 20, 29, 38])
    A = uv.MaskedFourier(np.broadcast_to(kept, SIDES))
    y = A @ x.ravel()
    with pytest.warns(uv.RecoveryWarning, match="back-projection, may be the better"):
        result = uv.recover(A, y, basis=uv.Wavelet(SIDES), max_iter=60)
    assert psnr(result.x, x) < psnr(A.adjoint(torch.tensor(y)), x) and not result.converged
