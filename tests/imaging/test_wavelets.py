"""Bases, bands and the operators of imaging."""

import numpy as np
import pytest
import pywt
import torch
from pandas import DataFrame
from scipy import fft, ndimage
from skimage import data

from benchmarks.wavelets import image_of, problem
from tests.helpers import assert_same, command, decibels, refusal
from unfolded_vamp import (
    DCT,
    Belief,
    BernoulliGaussian,
    BlockMatrix,
    Convolution,
    InputError,
    MaskedFourier,
    MaskedPixels,
    Outliers,
    UnfoldedVAMP,
    Wavelet,
    as_operator,
    recover,
)
from unfolded_vamp.core.bands import Bands
from unfolded_vamp.linalg.subbands import BandEstimator
from unfolded_vamp.operators.matrix_free import MatrixFree

pytestmark = pytest.mark.filterwarnings("error::unfolded_vamp.RecoveryWarning")


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


@pytest.mark.parametrize(
    "basis",
    [Wavelet((13, 10), "db3", 3), Wavelet(37, "sym4", 5), Wavelet((8, 8), "haar"), DCT((5, 6))],
    ids=repr,
)
def test_a_basis_of_any_shape_is_orthonormal(basis):
    W = basis.to_dense()
    torch.testing.assert_close(W.T @ W, torch.eye(len(W), dtype=W.dtype))
    z = noise(2, len(W)) + 1j * noise(2, len(W), seed=1)
    np.testing.assert_allclose(basis.adjoint(z), z @ W.numpy(), atol=1e-10)
    variance = torch.from_numpy(noise(len(W)) ** 2)
    assert basis.variance(variance).sum() == pytest.approx(variance.sum())


def test_the_bases_are_those_of_pywavelets_and_scipy():
    image = noise(32, 16)
    theirs = pywt.coeffs_to_array(pywt.wavedec2(image, "bior2.2", "periodization", 1))[0]
    basis = Wavelet((32, 16), "bior2.2", 1)
    np.testing.assert_allclose(basis.analyse(image.ravel()), theirs.ravel(), atol=1e-12)
    np.testing.assert_allclose(basis @ theirs.ravel(), image.ravel(), atol=1e-12)
    assert basis.bands.bincount().tolist() == [128] * 4
    cosines = fft.dctn(image, norm="ortho").ravel()
    np.testing.assert_allclose(DCT((32, 16)).analyse(image.ravel()), cosines, atol=1e-12)


def test_the_operators_measure_what_they_say():
    image, mask, kernel = noise(7, 10), noise(7, 10, seed=1) > 0, noise(3, 4, seed=2)
    centered = fft.fftshift(fft.fft2(fft.ifftshift(image), norm="ortho"))
    cases = [
        (MaskedFourier(mask), fft.fft2(image, norm="ortho")[mask]),
        (MaskedFourier(mask, centered=True), centered[mask]),
        (MaskedPixels(mask), image[mask]),
    ]
    for mode in ("wrap", "constant"):
        blurred = ndimage.convolve(image, kernel, mode=mode)
        cases.append((Convolution((7, 10), kernel, mode), blurred.ravel()))
    for A, expected in cases:  # `@` runs the dot test too
        np.testing.assert_allclose(A @ image.ravel(), expected, atol=1e-12)


def blocks_of(image, side):
    starts = [range(0, length, side) for length in image.shape]
    return np.array(
        [image[i : i + side, j : j + side].ravel() for i in starts[0] for j in starts[1]]
    )


@pytest.mark.parametrize("Phi", [noise(4, 9), noise(12, 9) + 1j * noise(12, 9, seed=1)])
def test_a_block_matrix_measures_block_after_block(Phi):
    image = noise(6, 12, seed=2)
    A = BlockMatrix(Phi, image.shape)
    np.testing.assert_allclose(A @ image.ravel(), (blocks_of(image, 3) @ Phi.T).ravel())
    dense = A.to_dense()
    y = torch.from_numpy(noise(2, len(dense))).to(dense)
    torch.testing.assert_close(A.adjoint(y), y @ dense.conj())
    torch.testing.assert_close(A.column_norms(), dense.norm(dim=0))


@pytest.mark.parametrize(
    "settings",
    [{}, {"equalize": True}, {"variances": "individual"}, {"likelihood": Outliers()}],
    ids=str,
)
def test_a_block_matrix_gives_the_estimate_of_its_entries(settings, monkeypatch):
    A = BlockMatrix(noise(5, 9) * np.arange(1, 10) / 10, (6, 12))
    dense = A.to_dense()
    monkeypatch.setattr(MatrixFree, "to_dense", None)
    y = torch.from_numpy(noise(3, 72) * (noise(3, 72, seed=1) > 1)) @ dense.T
    noise_var = torch.tensor([0.01, 0.02, 0.1])
    net = UnfoldedVAMP(BernoulliGaussian(0.15), 3, clipping="paper", **settings).double()
    assert_same(net(net.prepare(A), y, noise_var), net(dense, y, noise_var))


def test_a_block_matrix_has_the_evidence_of_its_entries():
    A = BlockMatrix(noise(5, 9), (6, 6))
    y = torch.from_numpy(noise(1, 2, 20))
    for load in (noise(1, 2, 1) ** 2, noise(1, 2, 36) ** 2):
        forms = (each.ready(y.dtype, y.device) for each in (A, as_operator(A.to_dense())))
        found = [each.estimator(y, load.size == 2).log_det(torch.tensor(load)) for each in forms]
        torch.testing.assert_close(*found)


def test_band_variances_are_the_means_of_the_individual_ones():
    A = as_operator(noise(60, 120) / 8)
    bands = Bands(torch.arange(120) // 40)
    precision = torch.tensor([0.5, 2.0, 8.0]).double()[bands.labels]
    y, belief = torch.from_numpy(noise(1, 1, 60)), Belief(0 * precision, precision)
    exact = A.lmmse(y[0], belief, 0.1)
    estimator = BandEstimator(A, y, bands)
    for _ in range(3):
        found = estimator(belief, torch.tensor(0.1).double())
    torch.testing.assert_close(found.mean[0], exact.mean, atol=0.01, rtol=0)
    expected = bands.pooled(1 / exact.precision)
    torch.testing.assert_close(1 / found.precision[0], expected, atol=0, rtol=0.08)


@pytest.mark.parametrize(("scrambled", "lead"), [(True, 2.5), (False, 0)])
def test_an_image_is_better_than_fistas(scrambled, lead):
    posed = problem("coffee", scrambled, side=64, seed=2)
    result = posed.ours()
    assert posed.psnr(result.x) > posed.best_fista() + lead
    error = (result.x - posed.image.ravel()) ** 2
    assert 0.5 < error.mean() / result.variance.mean() < 2
    assert np.corrcoef(error**0.5, result.variance**0.5)[0, 1] > 0.15
    assert result.method == "bands" and result.converged


def test_mri_of_an_odd_shape_with_phase():
    shape = (51, 75)
    image = (image_of("camera", shape) * np.exp(1j * np.arange(75) / 20)).ravel()
    radius = np.hypot(fft.fftfreq(51)[:, None], fft.fftfreq(75))
    A = MaskedFourier(np.random.default_rng(0).random(shape) < 0.03 / (radius**2 + 0.005))
    y = A @ image
    result = recover(A, y, basis=Wavelet(shape, "sym4"))
    assert decibels(result.x, image) < decibels(A.adjoint(y), image) - 3


@pytest.mark.parametrize("kind", ["pixels", "blur"])
@pytest.mark.parametrize("basis", [Wavelet((48, 48)), DCT((48, 48))], ids=repr)
def test_missing_pixels_and_blur(kind, basis):
    image = image_of("coffee", (48, 48)).ravel()
    if kind == "pixels":
        A = MaskedPixels(noise(48, 48) > 0)
        plain = np.where(A.mask.flatten(), image, image.mean())
    else:
        A = Convolution((48, 48), np.ones((3, 3)) / 9)
        plain = A @ image
    result = recover(A, A @ image + 0.003 * noise(A.shape[0]), basis=basis, nonnegative=True)
    assert decibels(result.x, image) < decibels(plain, image) - 4 and result.x.min() >= 0


def test_a_batch_of_signals_in_time():
    x = np.stack([pywt.data.demo_signal(name, 250) for name in ("Blocks", "HeaviSine", "Ramp")])
    A = noise(2, 110, 250)
    y = (x @ A.transpose(0, 2, 1)) * np.array([1, 1, 0])[:, None]
    result = recover(A, y, basis=Wavelet(250, "haar"))
    assert decibels(result.x[:, :2], x[:2]) < -20 and not result.x[:, 2].any()
    np.testing.assert_allclose(Wavelet(250, "haar").forward(result.coefficients), result.x)


def test_bands_find_what_one_prior_misses():
    labels = np.where(np.arange(300) < 60, "dense", "sparse")
    x = noise(4, 300) * np.where(labels == "dense", 1, noise(4, 300, seed=1) > 2.3)
    A = noise(95, 300, seed=2)
    y = x @ A.T + 0.01 * noise(4, 95, seed=3)
    result = recover(A, y, bands=labels)
    assert decibels(result.x, x) < -45
    assert ((result.support_probability > 0.5) == (x != 0)).mean() > 0.98
    assert decibels(recover(A, y, prior=result.prior, bands=labels).x, x) < -25


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: recover(np.eye(9), np.ones(9), basis=DCT((4, 4))), "16 pixels, and A has 9"),
        (lambda: recover(np.eye(9), np.ones(9), basis="db2"), "must be a Wavelet"),
        (lambda: recover(np.eye(9), np.ones(9), bands=[0, 1]), "2 labels"),
        (lambda: Wavelet((8, 8), "db"), "no discrete wavelet 'db': try db"),
        (lambda: Wavelet((8, 64), "db2", 4), "at most 3 levels"),
        (lambda: Wavelet((8, 8, 3)), "colour"),
        (lambda: MaskedPixels([0, 5, 7]), "not indices"),
        (lambda: MaskedFourier(np.zeros((4, 4))), "False everywhere"),
        (lambda: Convolution((4, 4), np.ones(3)), "as many axes"),
        (lambda: BlockMatrix(np.ones((9, 3)), (6, 6)), "pixel of a square block"),
        (lambda: BlockMatrix(np.ones((3, 9)), 36), "rows, columns"),
        (lambda: BlockMatrix(np.ones((3, 9)), (6, 7)), r"pad the image to \(6, 9\)"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()


def test_an_image_on_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image, mask = image_of("moon", (24, 32)), noise(24, 32) > -0.5
    np.savez("a.npz", A=MaskedPixels(mask).to_dense(), y=image[mask], x=image)
    np.save("mask.npy", mask)
    flags = ["--basis", "db2", "--levels", "2"]
    command("recover", "a.npz", *flags, "--shape", "24", "32", "-o", "x.npy", "--plot", "x.png")
    command("recover", "mask.npy", "a.npz:y", *flags, "--operator", "pixels", "-o", "x.npz")
    assert decibels(np.load("x.npy"), image.ravel()) < -25 and (tmp_path / "x.png").exists()
    np.testing.assert_allclose(np.load("x.npz")["x"], np.load("x.npy"))
    assert "64 pixels" in refusal("recover", "a.npz", *flags, "--shape", "8x8")
    assert "needs --shape" in refusal("recover", "a.npz", *flags)


def test_blocks_on_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image, Phi = image_of("moon", (16, 24)), noise(32, 64)
    y = blocks_of(image, 8) @ Phi.T
    expected = recover(BlockMatrix(Phi, (16, 24)), y.ravel(), basis=Wavelet((16, 24), "db2")).x
    assert decibels(expected, image.ravel()) < -25
    np.savetxt("Phi.csv", Phi, delimiter=",")
    flags = ["--blocks", "--basis", "db2", "-o", "x.npy", "--overwrite", "--shape"]
    for layout in (y, y.T, y.ravel()):
        np.savetxt("y.csv", layout, delimiter=",")
        command("recover", "Phi.csv", "y.csv", *flags, "16x24")
        np.testing.assert_allclose(np.load("x.npy"), expected, atol=1e-6)
    labels = [f"row{k}" for k in range(32)]
    DataFrame(Phi, labels, [f"pixel{k}" for k in range(64)]).to_csv("Phi.csv")
    DataFrame(y.T, labels, list("abcdef"))[::-1].to_csv("y.csv")
    command("recover", "Phi.csv", "y.csv", *flags, "16x24")
    np.testing.assert_allclose(np.load("x.npy"), expected, atol=1e-6)
    assert "pad the image" in refusal("recover", "Phi.csv", "y.csv", *flags, "16x20")
    assert "needs the --shape" in refusal("recover", "Phi.csv", "y.csv", "--blocks")


def test_cartesian_lines_are_no_worse_than_their_back_projection():
    """VDAMP alone converges here, to an estimate that is over 10 dB worse."""
    image = data.text()[38:134, 176:192] / 255
    ranks = torch.fft.fftfreq(96).abs() ** 2.5 * torch.rand(
        96, generator=torch.Generator().manual_seed(5)
    )
    ranks = ranks.minimum(ranks.flip(0).roll(1))
    A = MaskedFourier((ranks <= ranks.kthvalue(24).values)[:, None].expand(image.shape))
    x = torch.from_numpy(image.ravel())
    y = A.forward(x)
    result = recover(A, y, 1e-6, basis=Wavelet(image.shape, levels=3), real=True)
    assert result.method == "wiener"
    assert decibels(result.x, x) < decibels(A.adjoint(y).real, x) + 0.5
