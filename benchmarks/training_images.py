"""Gather the images that the shipped weights were trained on. Each has a stated licence.

    apt-get download lomiri-wallpapers-16.04 lomiri-wallpapers-20.04 mate-backgrounds \\
        plasma-workspace-wallpapers palapeli-data mricron-data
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
from unfolded_vamp.imaging.files.photographs import bundled_photographs

# Below usr/share, under the licence that the package states. The rest are blurred or drawn.
PHOTOGRAPHS = {
    "CC BY 4.0": "backgrounds/aitzgorri_* backgrounds/friends_* backgrounds/life_* "
    "backgrounds/picosdeeuropa_* backgrounds/Picture_0B_* backgrounds/Picture_1A_* "
    "backgrounds/Wine_*",
    "CC BY-SA": "backgrounds/Bridge_* backgrounds/Dragonfly_* backgrounds/greentock_* "
    "backgrounds/Kleiber_*",
    "CC0": "backgrounds/seeding_*",
    "GPL 2 or later": "backgrounds/mate/nature/Dune.jpg backgrounds/mate/nature/Garden.jpg "
    "backgrounds/mate/nature/RainDrops.jpg backgrounds/mate/nature/TwoWings.jpg "
    "backgrounds/mate/nature/YellowFlower.jpg backgrounds/mate/nature/LadyBird.jpg "
    "wallpapers/BytheWater/*/images/2560x1600.jpg wallpapers/ColdRipple/*/images/2560x1600.jpg "
    "wallpapers/ColorfulCups/*/images/2560x1600.jpg wallpapers/EveningGlow/*/images/2560x1600.jpg "
    "wallpapers/FallenLeaf/*/images/2560x1600.jpg wallpapers/Grey/*/images/2560x1600.jpg "
    "wallpapers/Path/*/images/2560x1600.jpg wallpapers/SafeLanding/*/images/5120x2880.jpg "
    "palapeli/collection/*.jpg",
}
HEAD = "mricron/templates/ch2.nii.gz"  # Colin 27, by Holmes et al., 1998; BSD in mricron-data
_LONGEST_SIDE = 800  # at which these photographs are sharp, and their JPEG blocks are gone
_SLICES = 12  # along each axis of the head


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

    for path in image_files(given.slices):
        shutil.copyfile(path, scans / path.name)
    head = nibabel.Nifti1Image.from_filename(shared / HEAD).get_fdata()
    for axis, length in enumerate(head.shape):
        for place in np.linspace(0.15 * length, 0.85 * length, _SLICES).astype(int):
            write_image(scans / f"colin_{axis}_{place:03}.png", head.take(place, axis)[None])


if __name__ == "__main__":
    main()
