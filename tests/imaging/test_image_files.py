"""Image files: each kind reads as the picture that it shows, and writing loses nothing unsaid."""

import csv
import json
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import yaml
from PIL import Image, ImageOps

from tests.helpers import command, refusal
from unfolded_vamp import InputError
from unfolded_vamp.imaging.files.images import read_image, white_level, write_image
from unfolded_vamp.imaging.files.photographs import folder_images
from unfolded_vamp.migrations.configs import as_it_ran
from unfolded_vamp.storage.atomic import write_table
from unfolded_vamp.storage.checkpoint import locate, read_record

COLOUR = np.random.default_rng(0).random((16, 32, 3))
COLOUR[0, 0], COLOUR[0, 1] = 0, 1
GREY = COLOUR[..., 0]
DEEP = (4095 * COLOUR).round().astype("u2")
BYTES = (255 * COLOUR).round().astype("u1")
RGB = {"photometric": "rgb"}
RAMP = np.tile(np.arange(256, dtype="u2") * 257, (3, 1))


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_shows(path, picture, atol=2e-4):
    np.testing.assert_allclose(np.moveaxis(read_image(path), 0, -1).squeeze(), picture, atol=atol)


@pytest.mark.parametrize(
    ("samples", "tags", "picture", "atol"),
    [
        (DEEP, RGB, COLOUR, 2e-4),
        (DEEP, RGB | {"compression": "lzw", "tile": (16, 16), "bigtiff": True}, COLOUR, 2e-4),
        (np.moveaxis(DEEP, -1, 0), RGB | {"planarconfig": "separate"}, COLOUR, 2e-4),
        (1e-60 * GREY, {}, GREY, 1e-6),
        (GREY.astype("f4"), {"byteorder": ">", "compression": "zlib"}, GREY, 1e-6),
        (GREY.astype("f2"), {}, GREY, 1e-3),
        ((4e9 * GREY).astype("u4"), {}, GREY, 1e-6),
        ((255 * GREY - 128).round().astype("i1"), {}, GREY, 3e-3),
        ((6e4 * GREY - 3e4).astype("i2"), {"byteorder": ">"}, GREY, 2e-4),
        ((65535 * (1 - GREY)).astype("u2"), {"photometric": "miniswhite"}, GREY, 2e-4),
        (GREY < 0.5, {"photometric": "miniswhite"}, GREY > 0.5, 0),
        (BYTES[..., 0], {"colormap": RAMP[:, ::-1]}, 1 - COLOUR[..., [0, 0, 0]], 3e-3),
        (np.dstack([255 - BYTES, 0 * BYTES[..., 0]]), {"photometric": "separated"}, COLOUR, 3e-3),
    ],
)
def test_a_tiff_keeps_its_depth(tmp_path, samples, tags, picture, atol):
    tifffile.imwrite("a.tif", samples, **tags)
    assert_shows(tmp_path / "a.tif", picture, atol)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_is_turned_upright(tmp_path, orientation):
    image = Image.fromarray(BYTES)
    image.getexif()[0x0112] = orientation
    upright = np.asarray(ImageOps.exif_transpose(image)) / 255
    image.save("a.png", exif=image.getexif())
    tifffile.imwrite("a.tif", DEEP, extratags=[(0x0112, "H", 1, orientation)], **RGB)
    for name in ("a.png", "a.tif"):
        assert_shows(tmp_path / name, upright, 3e-3)


def test_png_and_ppm_keep_16_bits_of_colour(tmp_path):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(DEEP))
    (tmp_path / "a.ppm").write_bytes(b"P6 # raw\n32 16\n65535\n" + DEEP.astype(">u2").tobytes())
    (tmp_path / "b.ppm").write_text(f"P3 32 16 4095 {' '.join(map(str, DEEP.ravel()))}")
    for name in ("a.png", "a.ppm", "b.ppm"):
        assert_shows(tmp_path / name, COLOUR)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize(("ink", "picture"), [(0, 1 - GREY), (255, GREY)])
def test_ink_on_a_transparent_sheet_shows(tmp_path, name, ink, picture):
    Image.fromarray(np.dstack([np.full_like(BYTES[..., 0], ink), BYTES[..., 0]])).save(name)
    assert_shows(tmp_path / name, picture, 3e-3)


@pytest.mark.parametrize("name", ["a.tif", "a.gif", "a.png", "a.webp"])
def test_a_stack_of_pages_is_refused(tmp_path, name):
    first, *others = (Image.fromarray(BYTES[..., k]) for k in range(3))
    first.save(name, save_all=True, append_images=others)
    with pytest.raises(InputError, match="3 pages"):
        read_image(tmp_path / name)


def test_a_thumbnail_is_no_page(tmp_path):
    with tifffile.TiffWriter("a.tif") as file:
        file.write(GREY)
        file.write(GREY[::2, ::2], subfiletype=1)
    assert_shows(tmp_path / "a.tif", GREY)


@pytest.mark.parametrize("side", [13_000, 50_000])
def test_a_huge_image_is_refused_by_its_header(tmp_path, side):
    Image.new("L", (1, 1)).save("a.png")
    data = (tmp_path / "a.png").read_bytes()
    header = b"IHDR" + struct.pack(">II", side, side) + data[24:29]
    checksum = struct.pack(">I", zlib.crc32(header))
    (tmp_path / "a.png").write_bytes(data[:12] + header + checksum + data[33:])
    with pytest.raises(InputError, match="limit of 134,217,728"):
        read_image(tmp_path / "a.png")


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_wide_range_is_written_whole_in_16_bits(tmp_path, name):
    assert write_image(tmp_path / name, 350 * np.moveaxis(COLOUR, -1, 0)) == 350
    assert_shows(tmp_path / name, COLOUR, 2e-5)
    assert white_level(np.append(GREY, 1.3)) == 1  # one pixel that rings is no other range


def recover_from(x, capsys, *flags):
    A = np.random.default_rng(0).normal(size=(48, 32))
    np.savez("problem.npz", A=A, y=A @ x.ravel() + 0.01 * x.std() * np.cos(np.arange(48) ** 2))
    command("recover", "problem.npz", "--shape", "4x8", "--basis", "dct", *flags)
    return capsys.readouterr().out


def test_clipping_is_reported(capsys):
    x = np.where(np.arange(32) < 8, -0.5, 0.8)
    assert "25% of the values to black" in recover_from(x, capsys, "-o", "x.png")
    assert "clipped" not in recover_from(abs(x), capsys, "-o", "y.png")


@pytest.mark.parametrize("unit", [1, 1 / 65535])
def test_a_truth_of_16_bits_scores_like_the_array(capsys, unit):
    levels = 7 * DEEP[4:8, :8, 0]
    Image.fromarray(levels).save("truth.png")
    np.save("truth.npy", unit * levels)
    png, npy = (
        recover_from(unit * levels, capsys, "--truth", f"truth.{kind}").partition("error  ")[2]
        for kind in ("png", "npy")
    )
    assert png == npy and "PSNR" in png


def test_the_plot_cannot_replace_the_output(tmp_path):
    flags = ["-o", "x.png", "--plot", tmp_path / "x.png"]
    np.savez("problem.npz", A=np.eye(3), y=np.ones(3))
    assert "both name" in refusal("recover", "problem.npz", *flags)


def test_new_files_never_move_a_training_image_into_the_test(tmp_path):
    seen = set()
    for k in range(120):
        (tmp_path / f"{k}.png").touch()
        if k >= 2:
            streams = folder_images(tmp_path, True)
            assert all(streams.values()) and not seen & set(streams["test"])
            seen |= set(streams["train"])
    assert 6 <= len(streams["test"]) <= 20 and 6 <= len(streams["validation"]) <= 20


def test_a_network_of_an_earlier_release_keeps_its_split(tmp_path):
    (folder := tmp_path / "photographs").mkdir()
    for k in range(10):
        Image.fromarray(BYTES[:, :16]).save(folder / f"{k}.png")
    assert list(folder_images(folder, True, "order")["test"]) == ["8.png"]
    assert list(folder_images(folder, True)["test"]) != ["8.png"]
    assert as_it_ran({"data": {"task": "images"}})["data"]["split"] == "order"

    record = read_record(locate("images"))
    record["config"]["data"]["folder"] = str(folder)
    del record["config"]["data"]["split"]
    (tmp_path / "old.json").write_text(json.dumps(record))
    options = ["data.test_ratios=[0.5]", "data.test_operators=[fourier]", "output_dir=run"]
    command("evaluate", "ckpt=old.json", *options)
    assert yaml.safe_load((tmp_path / "run/config.yaml").read_text())["data"]["split"] == "order"
    assert "8.png" in (tmp_path / "run/images.csv").read_text()


def test_names_stay_text_in_a_table_and_numbers_stay_numbers(tmp_path):
    write_table(tmp_path / "t.csv", [{"image": "=1+1.png", "psnr": -3.5, "typed": "-5"}])
    rows = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))
    assert rows[1] == ["'=1+1.png", "-3.5", "-5"]


@pytest.mark.parametrize(
    ("title", "name"), [("% ash", "% ash"), ("# a", "a"), ("# of b", "# of b")]
)
def test_a_first_header_keeps_a_sign_that_is_part_of_its_name(tmp_path, title, name):
    A = np.random.default_rng(0).normal(size=(20, 2))
    np.savetxt("t.csv", np.c_[A, A[:, 0]], delimiter=",", header=f"{title},c,y", comments="")
    columns = f"{title[2:]},c"
    command("recover", "t.csv", "--columns", columns, "--y-columns", "y", "-o", "x.csv")
    assert (tmp_path / "x.csv").read_text().splitlines()[1].startswith(f"{name},")


@pytest.mark.parametrize(
    ("top", "name"),
    [
        ("Samples,,\n% ash,c,y\n", "% ash"),
        ("% ash,c,y\n%,-,-\n", "% ash"),
        ("% saved today, by me, twice\na,c,y\n", "a"),
    ],
)
def test_a_header_with_a_percent_sign_is_found_among_other_lines(tmp_path, top, name):
    A = np.random.default_rng(0).normal(size=(20, 2))
    np.savetxt("t.csv", np.c_[A, A[:, 0]], delimiter=",", header=top.strip(), comments="")
    command("recover", "t.csv", "--y-columns", "y", "-o", "x.csv")
    assert (tmp_path / "x.csv").read_text().splitlines()[1].startswith(f"{name},")
