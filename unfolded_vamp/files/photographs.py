"""The images of `data=images`: photographs that come with our dependencies, or a user's folder."""

from collections.abc import Callable
from functools import partial
from importlib.resources import files
from pathlib import Path

import numpy as np

from unfolded_vamp.core.errors import InputError
from unfolded_vamp.files.images import image_files, read_image

Images = dict[str, Callable[[], np.ndarray]]  # by name, each to be read as (C, H, W) from 0 to 1

# Each of these is in its package's wheel, so nothing is downloaded.
_BUNDLED = {
    "train": {
        "skimage/data": "astronaut.png brick.png camera.png chelsea.png coffee.png grass.png "
        "gravel.png ihc.png motorcycle_left.png page.png rocket.jpg text.png",
        "pywt/data": "aero.npz ascent.npz",
    },
    "validation": {
        "sklearn/datasets/images": "china.jpg flower.jpg",
        "matplotlib/mpl-data/sample_data": "grace_hopper.jpg",
    },
    "test": {"skimage/data": "cell.png coins.png moon.png"},
}
_HELD_OUT = 0.1  # of a folder's images, for validation and again for the test


def bundled_photographs() -> dict[str, Images]:
    """For each stream."""
    return {
        stream: {
            name: partial(_read_bundled, folder, name)
            for folder, names in folders.items()
            for name in names.split()
        }
        for stream, folders in _BUNDLED.items()
    }


def folder_images(folder: Path, split: bool) -> dict[str, Images]:
    """For each stream. Without `split`, each has them all, for a network that never saw them."""
    paths = image_files(folder)
    streams = dict.fromkeys(_BUNDLED, paths)
    if split:
        if len(paths) < len(streams):
            raise InputError(
                f"The folder {folder} has {len(paths)} images, and training, validation and test "
                "need one each. Add more, or cut one into several files."
            )
        # The split ignores the run's seed, so no later evaluation tests on training images.
        paths = [paths[k] for k in np.random.RandomState(0).permutation(len(paths))]
        held = max(1, round(_HELD_OUT * len(paths)))
        parts = (paths[2 * held :], paths[:held], paths[held : 2 * held])
        streams = dict(zip(streams, map(sorted, parts), strict=True))
    return {
        stream: {path.relative_to(folder).as_posix(): partial(read_image, path) for path in part}
        for stream, part in streams.items()
    }


def _read_bundled(folder: str, name: str) -> np.ndarray:
    package, _, inside = folder.partition("/")
    path = Path(str(files(package))) / inside / name
    if path.suffix != ".npz":
        return read_image(path)
    with np.load(path) as archive:
        return archive["data"][None].astype(np.float32) / 255
