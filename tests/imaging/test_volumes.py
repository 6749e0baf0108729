"""Folders of scans: DICOM, NIfTI, stacks of TIFF, and NumPy."""

import nibabel
import numpy as np
import pytest
import tifffile
from pydicom import Dataset
from pydicom.uid import CTImageStorage, generate_uid

from unfolded_vamp import InputError
from unfolded_vamp.imaging.files.photographs import folder_images
from unfolded_vamp.imaging.files.volumes import read_volume, write_volume

SLICES = np.random.default_rng(0).integers(0, 2000, (4, 6, 8)).astype(np.int16)


def write_dicom(path, pixels):
    scan = Dataset()
    scan.SOPClassUID, scan.SOPInstanceUID = CTImageStorage, generate_uid()
    scan.set_pixel_data(pixels, "MONOCHROME2", 16)
    scan.RescaleSlope, scan.RescaleIntercept = 2, -1000
    scan.save_as(path, enforce_file_format=True)


def test_each_format_gives_its_slices_in_its_units(tmp_path):
    nibabel.Nifti1Image(SLICES.transpose(1, 2, 0), np.eye(4)).to_filename(tmp_path / "a.nii.gz")
    tifffile.imwrite(tmp_path / "b.tif", SLICES, photometric="minisblack")
    np.save(tmp_path / "c.npy", SLICES)
    write_dicom(tmp_path / "IM0001", SLICES[0])
    (tmp_path / "README").write_text("no scan")
    for name in ("a.nii.gz", "b.tif", "c.npy"):
        np.testing.assert_array_equal(read_volume(tmp_path / name), SLICES[:, None])
    np.testing.assert_array_equal(read_volume(tmp_path / "IM0001")[0, 0], 2 * SLICES[0] - 1000)

    streams = folder_images(tmp_path, split=True)
    files = [{name[0] for name in images} for images in streams.values()]
    assert sum(map(len, files)) == 4 and sum(map(len, streams.values())) == 13
    images = folder_images(tmp_path, split=False)["test"]
    np.testing.assert_allclose(images["a[0002].nii.gz"]()[0], SLICES[2] / SLICES.max(), rtol=1e-6)
    assert images["IM0001"]().min() == 0 and images["IM0001"]().max() == 1


def test_an_older_run_keeps_its_split_of_one_volume_without_the_blank_slices(tmp_path):
    np.save(tmp_path / "head.npy", np.concatenate([0 * SLICES, 1j * SLICES]))
    with pytest.warns(UserWarning, match="neighbouring slices"):
        assert sorted(map(len, folder_images(tmp_path, True, "name").values())) == [1, 1, 2]


@pytest.mark.parametrize("name", ["x.tif", "x.nii", "x.nii.gz"])
def test_what_is_written_reads_back(tmp_path, name):
    write_volume(tmp_path / name, 1e-6 * SLICES[:, None])
    np.testing.assert_allclose(read_volume(tmp_path / name), 1e-6 * SLICES[:, None], rtol=1e-6)


@pytest.mark.parametrize("name", ["x.dcm", "x.nii.gz", "x.npy"])
def test_a_damaged_scan_is_named(tmp_path, name):
    (tmp_path / name).write_bytes(b"not a scan" * 40)
    with pytest.raises(InputError, match=f"Cannot read the scan .*{name}"):
        folder_images(tmp_path, split=False)
