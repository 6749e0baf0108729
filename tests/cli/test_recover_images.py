"""`unfolded-vamp recover` on the files of cameras and scanners."""

from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.io import savemat
from skimage.transform import radon

from tests.helpers import command, refusal
from tests.imaging.helpers import (
    BLUR,
    centred_fft,
    coil_maps,
    lines,
    phantom,
    photographed,
    portrait,
    psnr,
    with_phase,
)
from unfolded_vamp.imaging.files.kspace import read_scan

UNIT = 3e-6  # raw k-space is far from 1
HEAD = phantom((40, 36))
MAPS = coil_maps(HEAD.shape, 4)
KSPACE = (UNIT * centred_fft(MAPS * with_phase(HEAD)) * lines(36, 2)).astype(np.complex64)
HEADER = (
    "<ismrmrdHeader><reconSpace><matrixSize><x>36</x><y>36</y><z>1</z></matrixSize>"
    "<fieldOfView_mm><x>72</x><y>72</y><z>5</z></fieldOfView_mm></reconSpace></ismrmrdHeader>"
)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_bart(name, values):
    sizes = " ".join(map(str, values.shape + (1,) * (16 - values.ndim)))
    Path(f"{name}.hdr").write_text(f"# Dimensions\n{sizes} \n# Command\nfmac a b\n")
    values.astype("<c8").ravel("F").tofile(f"{name}.cfl")


def write_png(name, image):
    pixels = (255 * image.clip(0, 1)).round().astype(np.uint8)
    Image.fromarray(np.moveaxis(pixels, 0, -1) if image.ndim == 3 else pixels).save(name)


@pytest.mark.parametrize("in_colour", [False, True])
def test_a_photograph_is_deblurred_with_a_picture_of_its_kernel(in_colour, capsys):
    y, x = photographed(portrait() if in_colour else portrait().mean(0))
    write_png("kernel.png", BLUR / BLUR.max())
    write_png("blurred.png", y)
    write_png("sharp.png", x)
    flags = ["--operator", "convolution", "--model", "images", "--truth", "sharp.png"]
    command("recover", "kernel.png", "blurred.png", *flags, "-o", "x.png")
    found = np.asarray(Image.open("x.png")) / 255
    score = psnr(np.moveaxis(found, -1, 0) if in_colour else found, x)
    printed = capsys.readouterr()
    assert score > psnr(y, x) + 3 and not printed.err
    assert float(printed.out.split("PSNR")[1].split()[0]) == pytest.approx(score, abs=0.3)


def test_a_small_image_is_enlarged():
    x = portrait().mean(0)
    np.save("small.npy", 40 * x.reshape(27, 2, 27, 2).mean((1, 3)))
    command("recover", "small.npy", "--operator", "downsampling", "--factor", 2, "-o", "x.npy")
    nearest = np.kron(np.load("small.npy"), np.ones((2, 2)))
    assert psnr(np.load("x.npy") / 40, x) > psnr(nearest / 40, x) + 1.5


def test_every_layout_of_k_space_reads_alike():
    np.save("first.npy", KSPACE)
    np.save("pairs.npy", np.stack([KSPACE.real, KSPACE.imag], -1))
    savemat("last.mat", {"kspace": KSPACE.transpose(1, 2, 0), "TR": 2.0})
    write_bart("plane", KSPACE.transpose(1, 2, 0)[:, :, None])
    write_bart("across", KSPACE.transpose(1, 2, 0)[None])
    np.savez("masked.npz", kspace=np.where(KSPACE == 0, 1, KSPACE), mask=lines(36, 2))
    for file in ("first.npy", "pairs.npy", "last.mat", "plane.cfl", "across.hdr", "masked.npz"):
        scan = read_scan(file, None)
        np.testing.assert_array_equal(scan.kspace, KSPACE[None], err_msg=file)
        assert scan.centered and scan.maps is None
    np.save("odd.npy", np.fft.ifftshift(KSPACE, (1, 2)).transpose(1, 0, 2))
    scan = read_scan("odd.npy", None, ["rows", "coils", "columns"])
    assert scan.kspace.shape == (1, 4, 40, 36) and not scan.centered


def test_a_volume_of_bart_is_parted_into_slices_along_its_readout():
    slices = np.stack([KSPACE, 2 * KSPACE, 0.5 * KSPACE])
    volume = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(slices, 0), axis=0, norm="ortho"), 0)
    write_bart("volume", volume.transpose(0, 2, 3, 1))
    np.testing.assert_allclose(read_scan("volume.cfl", None).kspace, slices, atol=1e-5 * UNIT)


def test_k_space_with_its_maps_gives_the_complex_image_in_its_units():
    write_bart("kspace", KSPACE.transpose(1, 2, 0)[:, :, None])
    write_bart("maps", MAPS.transpose(1, 2, 0)[:, :, None])
    command("recover", "maps.cfl", "kspace.cfl", "--operator", "multicoil", "-o", "x.npy")
    assert psnr(np.load("x.npy") / UNIT, with_phase(HEAD)) > 38


def test_a_file_of_fastmri_is_recovered_slice_by_slice(capsys, monkeypatch):
    monkeypatch.setattr("unfolded_vamp.core.progress._SECONDS_BETWEEN_LINES", 0)
    with h5py.File("scan.h5", "w") as file:
        file["kspace"] = np.stack([KSPACE, 0 * KSPACE, 2 * KSPACE])
        file["ismrmrd_header"] = HEADER
    command("recover", "scan.h5", "--operator", "multicoil", "--model", "images", "-o", "x.nii.gz")
    volume = nibabel.load("x.nii.gz")
    assert volume.shape == (36, 36, 3) and volume.header.get_zooms() == (2, 2, 5)
    assert psnr(volume.get_fdata() / UNIT, HEAD[2:-2, :, None] * [1, 0, 2]) > 28
    assert "slices" in capsys.readouterr().err


@pytest.mark.parametrize("circle", [False, True])
def test_a_sinogram_keeps_its_units_whichever_way_it_lies(circle):
    x, angles = 0.02 * phantom((41, 41)), np.arange(20) * 9.0
    sinogram = radon(x, angles, circle=circle)
    np.savetxt("angles.csv", angles, header="theta", comments="")
    np.save("sinogram.npy", sinogram.T if circle else sinogram)
    command("recover", "angles.csv", "sinogram.npy", "--operator", "radon", "-o", "x.tif")
    assert psnr(tifffile.imread("x.tif") / 0.02, x / 0.02) > 34


def test_files_that_do_not_go_together_are_refused_and_nothing_is_written():
    np.save("kspace.npy", np.stack([KSPACE, KSPACE]))
    np.save("maps.npy", MAPS[:3])
    np.save("sinogram.npy", np.ones((57, 20)))
    np.savetxt("angles.csv", np.arange(18) * 10.0)
    write_bart("cut", KSPACE)
    Path("cut.cfl").write_bytes(Path("cut.cfl").read_bytes()[:-8])
    write_png("inverted.png", 1 - np.pad(np.ones((1, 3)), 2))
    for words, cause in [
        ("maps.npy kspace.npy --operator multicoil", "(1, 3, 40, 36), and k-space is (2, 4, 40"),
        ("kspace.npy --operator multicoil -o x.png", "only one image"),
        ("cut.cfl --operator multicoil", "Copy both files again"),
        ("angles.csv sinogram.npy --operator radon", "(57, 20), and angles.csv has 18"),
        ("sinogram.npy --operator downsampling", "needs --factor"),
        ("inverted.png sinogram.npy --operator convolution", "dark on white"),
        ("kspace.npy --operator multicoil --border open", "--border belongs"),
        ("kspace.npy --operator multicoil --joint", "--joint does not go"),
    ]:
        assert cause in refusal("recover", "-o", "x.npy", *words.split())
    assert not list(Path().glob("x.*"))
