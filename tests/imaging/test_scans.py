"""Scans and stacks are read as their formats specify, and outputs lie where their inputs did."""

import gzip

import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
from pydicom import Dataset, encaps, uid

from unfolded_vamp import InputError
from unfolded_vamp.imaging.files.geometry import Geometry
from unfolded_vamp.imaging.files.image_formats import read_pixels
from unfolded_vamp.imaging.files.kspace import read_scan
from unfolded_vamp.imaging.files.photographs import folder_images
from unfolded_vamp.imaging.files.volumes import read_geometry, read_volume, write_volume

RANDOM = np.random.default_rng(0)
GREY = RANDOM.integers(256, size=(6, 8), dtype="u1")


def item(**fields):
    made = Dataset()
    made.update(fields)
    return made


def dicom(path, pixels=GREY, **fields):
    scan = item(SOPClassUID=uid.CTImageStorage, SOPInstanceUID="1.2.3")
    scan.set_pixel_data(pixels, "MONOCHROME2", 8 * pixels.itemsize)
    scan.update(fields)
    scan.save_as(path, enforce_file_format=True)
    return scan


def test_dicom_values_are_physical(tmp_path):
    path, frames = tmp_path / "a.dcm", np.stack([GREY, GREY])
    rescales = [
        item(PixelValueTransformationSequence=[item(RescaleSlope=k, RescaleIntercept=-9)])
        for k in (2, 3)
    ]
    dicom(path, frames, PerFrameFunctionalGroupsSequence=rescales)
    np.testing.assert_array_equal(read_volume(path)[:, 0], [2.0 * GREY - 9, 3.0 * GREY - 9])
    dicom(path, frames, SharedFunctionalGroupsSequence=rescales[:1])
    np.testing.assert_array_equal(read_volume(path)[:, 0], 2.0 * frames - 9)
    dicom(path, DoseGridScaling=0.25)
    np.testing.assert_array_equal(read_volume(path)[0, 0], GREY / 4)

    scan = dicom(path, PhotometricInterpretation="PALETTE COLOR")
    table = RANDOM.integers(2**16, size=(3, 256), dtype="<u2")
    for name, colours in zip(("Red", "Green", "Blue"), table, strict=True):
        scan.add_new(f"{name}PaletteColorLookupTableDescriptor", "US", [256, 0, 16])
        scan.add_new(f"{name}PaletteColorLookupTableData", "OW", colours.tobytes())
    scan.save_as(path)
    np.testing.assert_array_equal(read_volume(path)[0], table[:, GREY])


@pytest.mark.parametrize("kind", ["lossless JPEG", "JPEG-LS", "gzip", "bare", "doubles"])
def test_ordinary_dicom_files_are_read(tmp_path, kind):
    path, signed = tmp_path / "a.dcm", 9 * GREY.astype("i2") - 1000
    scan = dicom(path, signed)
    if "JPEG" in kind:
        stored = signed.view("u2")
        encoded = imagecodecs.jpeg8_encode(stored, lossless=True, bitspersample=16)
        scan.file_meta.TransferSyntaxUID = uid.JPEGLosslessSV1
        if kind == "JPEG-LS":
            encoded = imagecodecs.jpegls_encode(stored)
            scan.file_meta.TransferSyntaxUID = uid.JPEGLSLossless
        scan.add_new("PixelData", "OB", encaps.encapsulate([bytes(encoded)]))
        scan["PixelData"].is_undefined_length = True
        scan.save_as(path)
    elif kind == "gzip":
        data, path = path.read_bytes(), tmp_path / "a.dcm.gz"
        path.write_bytes(gzip.compress(data))
    elif kind == "bare":
        del scan.file_meta
        scan.preamble = None
        scan.save_as(path, implicit_vr=False, little_endian=True)
    else:
        del scan.PixelData, scan.BitsStored, scan.HighBit, scan.PixelRepresentation
        scan.update({"BitsAllocated": 64, "DoubleFloatPixelData": signed.astype("<f8").tobytes()})
        scan.save_as(path)
    np.testing.assert_array_equal(read_volume(path)[0, 0], signed)


def rewritten(path, factor=1, first=0.0):
    finer = read_volume(path).repeat(factor, 2).repeat(factor, 3)
    write_volume(path.with_name("x.nii"), finer, read_geometry(path).finer(factor, first))
    return nibabel.load(path.with_name("x.nii"))


def test_a_nifti_output_lies_where_its_input_did(tmp_path):
    affine = np.array([[0, -0.5, 0, 9], [0.7, 0, 0, -3], [0, 0, 4, 1], [0, 0, 0, 1]])
    given = nibabel.Nifti1Image(RANDOM.random((6, 8, 3, 2), "f4"), affine)
    given.header.set_zooms((0.7, 0.5, 4, 2.5))
    given.header.set_xyzt_units("mm", "sec")
    given.to_filename(tmp_path / "y.nii")
    found = rewritten(tmp_path / "y.nii")
    np.testing.assert_array_equal(found.dataobj, given.dataobj)
    np.testing.assert_allclose(found.affine, affine, atol=1e-6)
    assert found.header.get_zooms()[3] == 2.5 and found.header.get_xyzt_units() == ("mm", "sec")
    # The old voxel (1, 2) covers the new rows 2 and 3, and the new columns 4 and 5.
    finer = rewritten(tmp_path / "y.nii", 2, 0.5)
    np.testing.assert_allclose(finer.affine @ [2.5, 4.5, 1, 1], affine @ [1, 2, 1, 1], atol=1e-6)


def test_a_dicom_output_lies_where_its_input_did_or_nowhere(tmp_path):
    place = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "ImagePositionPatient": [10, 20, 30]}
    dicom(tmp_path / "y.dcm", PixelSpacing=[2, 3], SliceThickness=5, **place)
    # Row 1 and column 2 are 2 mm further back and 6 mm further left.
    np.testing.assert_allclose(
        rewritten(tmp_path / "y.dcm").affine @ [1, 2, 0, 1], [-16, -22, 30, 1]
    )
    dicom(tmp_path / "y.dcm", PixelSpacing=[2, 3], SliceThickness=5)
    header = rewritten(tmp_path / "y.dcm").header
    assert header["sform_code"] == header["qform_code"] == 0 and header.get_zooms() == (2, 3, 5)
    write_volume(tmp_path / "x.nii", np.ones((1, 1, 2, 2)), Geometry())
    assert nibabel.load(tmp_path / "x.nii").header["sform_code"] == 0


@pytest.mark.parametrize(
    ("shape", "tags"),
    [
        ((6, 8, 4), {"photometric": "rgb"}),
        ((3, 6, 8), {"photometric": "rgb", "planarconfig": "separate"}),
        ((6, 8), {"photometric": "miniswhite"}),
        (
            (6, 8),
            {
                "photometric": "palette",
                "colormap": RANDOM.integers(2**16, size=(3, 256), dtype="u2"),
            },
        ),
        ((6, 8), {"photometric": "minisblack", "extratags": [(274, "H", 1, 6, False)]}),
    ],
)
@pytest.mark.parametrize("metadata", [None, {}])
def test_a_tiff_stack_reads_like_its_pages(tmp_path, shape, tags, metadata):
    page = RANDOM.integers(256, size=shape, dtype="u1")
    tifffile.imwrite(tmp_path / "page.tif", page, **tags)
    tifffile.imwrite(tmp_path / "stack.tif", np.stack([page, page]), metadata=metadata, **tags)
    single = np.moveaxis(read_pixels(tmp_path / "page.tif").on_a_sheet(), -1, 0)
    np.testing.assert_allclose(read_volume(tmp_path / "stack.tif"), [single, single], rtol=1e-6)


def test_the_mri_header_is_read_as_xml(tmp_path):
    import h5py

    def space(name, matrix, millimetres):
        sizes = {"fieldOfView_mm": millimetres, "matrixSize": matrix}
        parts = (
            f'<a:{k} b="c"><a:z>{z}</a:z><a:x> {x} </a:x><a:y>{y}</a:y></a:{k}>'
            for k, (x, y, z) in sizes.items()
        )
        return f"<a:{name}>{''.join(parts)}</a:{name}>"

    spaces = space("encodedSpace", (16, 8, 1), ("3.2e1", 24, 5)) + space(
        "reconSpace", (32, 32, 1), (16, 24, 5)
    )
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["kspace"] = np.ones((1, 16, 8), complex)
        file["ismrmrd_header"] = f'<a:h xmlns:a="urn:x"><a:encoding>{spaces}</a:encoding></a:h>'
    scan = read_scan(str(tmp_path / "scan.h5"), None)
    assert (scan.field_of_view, scan.spacing) == ((8, 8), (2, 3, 5))


def studies(folder, patients, series):
    for k in range(patients * series * 2):
        names = {
            "PatientID": f"P{k % patients}",
            "SeriesInstanceUID": f"1.{k % (patients * series)}",
        }
        dicom(folder / f"IM{k}", **names)
    report = dicom(folder / "SR")
    del report.PixelData, report.Rows, report.Columns
    report.save_as(folder / "SR")


def test_a_patient_or_else_a_series_stays_in_one_stream(tmp_path):
    def owners(count):
        streams = folder_images(tmp_path, True).values()
        return sorted(k for images in streams for k in {int(name[2:]) % count for name in images})

    studies(tmp_path, 1, 2)
    with pytest.raises(InputError, match=r"2 series or volumes.*Add scans"):
        owners(1)
    studies(tmp_path, 1, 4)
    with pytest.warns(UserWarning, match="split by series"):
        assert owners(4) == [0, 1, 2, 3]
    studies(tmp_path, 4, 3)
    assert owners(4) == [0, 1, 2, 3]


def test_an_ome_tiff_in_several_files_is_one_volume(tmp_path):
    planes = "".join(
        f'<TiffData FirstZ="{k}" PlaneCount="1">'
        f'<UUID FileName="{k}.ome.tif">urn:uuid:{k}</UUID></TiffData>'
        for k in range(4)
    )
    sizes = 'SizeX="8" SizeY="6" SizeZ="4" SizeC="1" SizeT="1" Type="uint8" DimensionOrder="XYZCT"'
    for k in range(4):
        xml = f'<?xml version="1.0"?><OME UUID="urn:uuid:{k}">'
        xml += f"<Image><Pixels {sizes}>{planes}</Pixels></Image></OME>"
        tifffile.imwrite(
            tmp_path / f"{k}.ome.tif", np.roll(GREY, k), description=xml, metadata=None, ome=False
        )
    assert len(folder_images(tmp_path, False)["train"]) == 4
    with pytest.raises(InputError, match="1 series or volumes"):
        folder_images(tmp_path, True)
