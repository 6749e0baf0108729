"""The operators of cameras and scanners, against SciPy, scikit-image and NumPy."""

import pickle
import sys

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage.transform import radon

import unfolded_vamp as uv
from tests.imaging.helpers import centred_fft, coil_maps, phantom

rng = np.random.default_rng(0)
IMAGE = rng.random((12, 18))
KERNEL = rng.random((4, 5))
MAPS = coil_maps((11, 14), 3)
ANGLES = np.array([0, 13, 45, 90, 101.0, 170])
OPERATORS = {
    "open": lambda: uv.Convolution(IMAGE.shape, KERNEL, "open"),
    "scene": lambda: uv.Convolution(IMAGE.shape, KERNEL, "open").scene()[0],
    "downsampling": lambda: uv.Downsampling(IMAGE.shape, 3, KERNEL, "open"),
    "its scene": lambda: uv.Downsampling(IMAGE.shape, 3, KERNEL, "open").scene()[0],
    "radon": lambda: uv.Radon((9, 12), ANGLES),
    "lines": lambda: uv.MultiCoil(MAPS, np.arange(14) % 3 == 1, centered=True),
    "points": lambda: uv.MultiCoil(MAPS, np.indices((11, 14)).sum(0) % 3 == 0),
    "colours": lambda: uv.as_operator(uv.Downsampling((4, 6), 2), (3, 4, 6)),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_the_adjoint_the_normal_product_and_the_gradient_are_those_of_the_entries(name):
    A = pickle.loads(pickle.dumps(OPERATORS[name]()))
    entries = A.forward(torch.eye(A.shape[1]).double()).T
    x = torch.randn(1, 2, A.shape[1], dtype=entries.dtype, requires_grad=True)
    y = torch.randn(A.shape[0], dtype=entries.dtype)
    torch.testing.assert_close(A.adjoint(y), entries.mH @ y)
    normal = A.checked(torch.float64, x.device).normal(x)
    expected = x @ (entries.mH @ entries).T
    gradients = [torch.autograd.grad(each.abs().sum(), x) for each in (normal, expected)]
    torch.testing.assert_close((normal, gradients[0]), (expected, gradients[1]))
    if name not in ("open", "downsampling"):  # whose mirrored pixels count apart
        torch.testing.assert_close(A.column_norms(), entries.norm(dim=0), atol=1e-7, rtol=1e-6)


@pytest.mark.parametrize("stored", [2**24, 0])
@pytest.mark.parametrize("shape", [(20, 20), (21, 30), (33, 17)])
def test_the_sinogram_is_that_of_scikit_image(shape, stored, monkeypatch):
    monkeypatch.setattr("unfolded_vamp.imaging.operators.radon._MOST_STORED", stored)
    image = rng.random(shape)
    A = uv.Radon(shape, ANGLES)
    sinogram = radon(image, ANGLES, circle=False)
    assert A.measured_shape == sinogram.shape
    np.testing.assert_allclose(A @ image.ravel(), sinogram.ravel(), atol=1e-10)
    assert (sinogram.ravel() @ A) @ image.ravel() == pytest.approx((sinogram**2).sum())


def test_an_open_blur_mirrors_the_image_and_its_scene_needs_no_border():
    A = uv.Convolution(IMAGE.shape, KERNEL, "open")
    np.testing.assert_allclose(A @ IMAGE.ravel(), ndimage.convolve(IMAGE, KERNEL).ravel())
    wider, frame = A.scene()
    scene = rng.random(wider.image_shape)
    expected = ndimage.convolve(scene, KERNEL, mode="constant", cval=np.nan)[frame]
    np.testing.assert_allclose(wider @ scene.ravel(), expected.ravel())


@pytest.mark.parametrize("factor", [2, 3, 6])
def test_downsampling_averages_or_takes_a_kernel(factor):
    means = IMAGE.reshape(12 // factor, factor, -1, factor).mean((1, 3))
    np.testing.assert_allclose(uv.Downsampling(IMAGE.shape, factor) @ IMAGE.ravel(), means.ravel())
    blurred = ndimage.convolve(IMAGE, KERNEL, mode="wrap")[::factor, ::factor]
    A = uv.Downsampling(IMAGE.shape, factor, KERNEL)
    np.testing.assert_allclose(A @ IMAGE.ravel(), blurred.ravel())


@pytest.mark.parametrize("centered", [False, True])
def test_each_coil_has_its_masked_k_space_and_y_may_have_three_forms(centered):
    image, mask = rng.random((11, 14)), rng.random((11, 14)) < 0.4
    transform = centred_fft if centered else lambda x: np.fft.fft2(x, norm="ortho")
    kspace = mask * transform(MAPS * image)
    A = uv.MultiCoil(MAPS, mask, centered)
    np.testing.assert_allclose(A @ image.ravel(), kspace.ravel(), atol=1e-12)
    for y in (kspace, kspace.ravel(), kspace[:, mask].ravel()):
        np.testing.assert_array_equal(A.gathered(y), kspace.ravel())


@pytest.mark.parametrize("centered", [False, True])
def test_espirit_finds_maps_that_explain_all_coils(centered):
    image = phantom((40, 36))
    kspace = centred_fft(coil_maps(image.shape, 4) * image)
    kspace = kspace if centered else np.fft.ifftshift(kspace, (1, 2))
    A = uv.MultiCoil.calibrated(kspace, centered)
    combined = A.adjoint(torch.from_numpy(kspace).flatten()).numpy()
    assert np.linalg.norm(A @ combined - kspace.ravel()) < 0.05 * np.linalg.norm(kspace)
    expected = image if centered else np.fft.ifftshift(image)
    assert np.linalg.norm(abs(combined) - expected.ravel()) < 0.05 * np.linalg.norm(image)


def test_calibration_says_what_it_lacks(monkeypatch):
    kspace = centred_fft(coil_maps((32, 32), 2) * phantom((32, 32)))
    with pytest.raises(uv.InputError, match="so it is shifted"):
        uv.MultiCoil.calibrated(kspace, centered=False)
    with pytest.raises(uv.InputError, match="Only the central 1 x 1"):
        uv.MultiCoil.calibrated(kspace * (np.arange(32) % 2 == 0))
    monkeypatch.setitem(sys.modules, "sigpy.mri.app", None)
    with pytest.raises(uv.InputError, match=r"\[mri\]"):
        uv.MultiCoil.calibrated(kspace)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: uv.MultiCoil(MAPS, np.ones((14, 11))), r"\(14, 11\).*\(3, 11, 14\)"),
        (lambda: uv.MultiCoil(MAPS[0], np.ones((11, 14))), "coils, rows, columns"),
        (lambda: uv.Downsampling((12, 18), 4), r"4 does not divide the shape \(12, 18\)"),
        (lambda: uv.Radon((8, 8), np.ones((2, 2))), "list of degrees"),
        (lambda: uv.recover(uv.Radon((8, 8), ANGLES), np.ones((6, 12))), r"\(6, 12\).*\(12, 6\)"),
        (
            lambda: uv.recover(OPERATORS["points"](), np.ones((11, 14, 3))),
            r"\(11, 14, 3\).*\(3, 11, 14\)",
        ),
    ],
)
def test_shapes_that_do_not_match_are_both_named(call, cause):
    with pytest.raises(uv.InputError, match=cause):
        call()


def test_angles_in_radians_are_warned_of():
    with pytest.warns(uv.RecoveryWarning, match="radians"):
        uv.Radon((8, 8), np.linspace(0, np.pi, 10))
