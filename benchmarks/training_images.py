"""Gather the images that the shipped weights were trained on. Each has a stated licence.

    apt-get download lomiri-wallpapers-16.04 lomiri-wallpapers-20.04 mate-backgrounds \\
        plasma-workspace-wallpapers palapeli-data mricron-data tuxpaint-data \\
        tuxpaint-stamps-default libjxl-testdata visp-images-data
    for file in *.deb; do dpkg -x $file unpacked; done
    python -m benchmarks.training_images unpacked HEAD_SLICES training

These are packages of Debian 12, whose copyright files name each photographer. HEAD_SLICES is a
folder with slices of datalad/example-dicom-structural (PDDL), from studyforrest, Hanke et al. 2014.
"""

import argparse
import shutil
from pathlib import Path

import nibabel
import numpy as np
from PIL import Image

from unfolded_vamp.imaging.files.images import image_files, write_image
from unfolded_vamp.imaging.files.photographs import bundled_photographs, folder_images

# Below usr/share, under the licence that the package states. The rest are blurred or drawn.
PHOTOGRAPHS = {
    "CC BY 4.0": "backgrounds/aitzgorri_* backgrounds/friends_* backgrounds/life_* "
    "backgrounds/picosdeeuropa_* backgrounds/Picture_0B_* backgrounds/Picture_1A_* "
    "backgrounds/Wine_*",
    "CC BY-SA": "backgrounds/Bridge_* backgrounds/Dragonfly_* backgrounds/greentock_* "
    "backgrounds/Kleiber_*",
    "CC0": "backgrounds/seeding_* libjxl-testdata/external/wesaturate/500px/*_srgb8.png",
    "BSD": "libjxl-testdata/jxl/flower/flower.png",
    "GPL 2 or later": "backgrounds/mate/nature/Dune.jpg backgrounds/mate/nature/Garden.jpg "
    "backgrounds/mate/nature/RainDrops.jpg backgrounds/mate/nature/TwoWings.jpg "
    "backgrounds/mate/nature/YellowFlower.jpg backgrounds/mate/nature/LadyBird.jpg "
    "wallpapers/BytheWater/*/images/2560x1600.jpg wallpapers/ColdRipple/*/images/2560x1600.jpg "
    "wallpapers/ColorfulCups/*/images/2560x1600.jpg wallpapers/EveningGlow/*/images/2560x1600.jpg "
    "wallpapers/FallenLeaf/*/images/2560x1600.jpg wallpapers/Grey/*/images/2560x1600.jpg "
    "wallpapers/Path/*/images/2560x1600.jpg wallpapers/SafeLanding/*/images/5120x2880.jpg "
    "palapeli/collection/*.jpg tuxpaint/templates/lighthouse.jpg tuxpaint/templates/rocks.jpg "
    "tuxpaint/templates/corn_maze.jpg tuxpaint/templates/wool_mill_machine.jpg "
    "visp-images-data/ViSP-images/Solvay/*_2126x1463.png",
}
OBJECTS = "tuxpaint/stamps"  # photographs and drawings of single things, cut out; GPL 2 or later
HEAD = "mricron/templates/ch2.nii.gz"  # Colin 27, by Holmes et al., 1998; BSD in mricron-data
_LONGEST_SIDE = 800  # at which these photographs are sharp, and their JPEG blocks are gone
_COLLAGES = 25
_PASTED = 90  # objects in each, which cover most of it
_LEAST_OBJECT = 100  # pixels on its shorter side
_SLICES = 12  # along each axis of the head


def collage(ground: Path, things: list[Image.Image], random: np.random.Generator) -> Image.Image:
    """Wallpapers are mostly landscapes. This has the outlines and the contrast of made things."""
    side = 3 * _LONGEST_SIDE // 2
    sheet = Image.open(ground).convert("RGB").resize((side, side), Image.Resampling.BICUBIC)
    for k in random.choice(len(things), _PASTED, replace=False):
        thing = things[k].copy()
        thing.thumbnail((side // 3,) * 2, Image.Resampling.LANCZOS)
        thing = thing.rotate(90 * random.integers(4), expand=True)
        left, top = random.integers(side, size=2) - np.array(thing.size) // 2
        sheet.paste(thing, (int(left), int(top)), thing)
    return sheet.resize((_LONGEST_SIDE,) * 2, Image.Resampling.BICUBIC)


def add_collages(folder: Path, of_objects: Path) -> None:
    """They share their objects, so none may be held out, or lie on a photograph that is."""
    things = [Image.open(path).convert("RGBA") for path in sorted(of_objects.rglob("*.png"))]
    things = [each for each in things if min(each.size) >= _LEAST_OBJECT and _is_solid(each)]
    grounds = list(folder_images(folder, split=True)["train"])
    random = np.random.default_rng(0)
    for k, name in enumerate(random.choice(grounds, _COLLAGES, replace=False)):
        collage(folder / name, things, random).save(folder / f"collage_{k:02}.png")
    trained = folder_images(folder, split=True)["train"]
    for path in folder.glob("collage_*"):
        if path.name not in trained:
            path.unlink()


def _is_solid(thing: Image.Image) -> bool:
    """The others are outlines for children to colour in."""
    return bool(np.asarray(thing.getchannel("A")).mean() > 255 / 3)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.training_images",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    for name in ("unpacked", "slices", "output"):
        parser.add_argument(name, type=Path)
    given = parser.parse_args()
    shared = given.unpacked / "usr" / "share"
    photographs, scans = given.output / "photographs", given.output / "scans"
    photographs.mkdir(parents=True)
    scans.mkdir()

    for pattern in " ".join(PHOTOGRAPHS.values()).split():
        for path in sorted(shared.glob(pattern)):
            image = Image.open(path).convert("RGB")
            image.thumbnail((_LONGEST_SIDE,) * 2, Image.Resampling.LANCZOS)
            name = path.parts[-4] if "wallpapers" in path.parts else path.stem
            image.save(photographs / f"{name}.png")
    for name, read in bundled_photographs()["train"].items():
        write_image(photographs / f"{Path(name).stem}.png", read())
    add_collages(photographs, shared / OBJECTS)

    for path in image_files(given.slices):
        shutil.copyfile(path, scans / path.name)
    head = nibabel.Nifti1Image.from_filename(shared / HEAD).get_fdata()
    for axis, length in enumerate(head.shape):
        for place in np.linspace(0.15 * length, 0.85 * length, _SLICES).astype(int):
            write_image(scans / f"colin_{axis}_{place:03}.png", head.take(place, axis)[None])


if __name__ == "__main__":
    main()
