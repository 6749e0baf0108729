"""The network for images: its layers, its training, its files and its evaluation."""

import json
import pickle
import warnings
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from lightning import Trainer
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

from benchmarks.imaging import compared, simulated
from tests.helpers import ROOT, command, refusal
from tests.imaging.helpers import disc_sinogram, phantom, portrait
from unfolded_vamp import (
    BernoulliGaussian,
    BlockMatrix,
    Convolution,
    ImageDenoiser,
    ImagePrior,
    InputError,
    MaskedFourier,
    MaskedPixels,
    Radon,
    RecoveryWarning,
    UnfoldedVAMP,
    Wavelet,
    load_checkpoint,
    load_pretrained,
    recover,
)
from unfolded_vamp.core.belief import Belief
from unfolded_vamp.experiments.report import Report
from unfolded_vamp.imaging.files.images import grey_levels, read_image, write_image
from unfolded_vamp.imaging.files.photographs import bundled_photographs, folder_images
from unfolded_vamp.imaging.network.real_preprocessing import Circulant
from unfolded_vamp.imaging.task.imperfections import line_integrals
from unfolded_vamp.imaging.task.instruments import INSTRUMENTS, ImageSettings
from unfolded_vamp.imaging.task.random_operators import random_blocks, random_fourier
from unfolded_vamp.imaging.task.task import ImageTask
from unfolded_vamp.operators.matrix import Dense
from unfolded_vamp.training import VAMPModule
from unfolded_vamp.training.validation import Scoreboard

SIDES = (66, 99)
SMALL = ["data=images", "model=images", "model.layers=2", "model.prior.width=4", "data.crop=24"]
SMALL += ["data.test_ratios=[0.5]", "data.test_operators=[fourier]"]
SMALL += ["training.validation_problems=4", "trainer.enable_progress_bar=false"]


@pytest.fixture(scope="module")
def net():
    return load_pretrained("images")


@pytest.fixture(scope="module")
def photograph():
    """In colour, and one that no training saw."""
    image = bundled_photographs()["validation"]["grace_hopper.jpg"]()
    return torch.nn.functional.avg_pool2d(torch.from_numpy(image), 4)[:, 20:86, 15:114].double()


@pytest.fixture(scope="module")
def x(photograph):
    return photograph.mean(0).flatten()


@pytest.fixture(scope="module")
def folder(tmp_path_factory, photograph):
    """Grey, colour and 16-bit images of mixed sizes and formats, and files that are none."""
    folder = tmp_path_factory.mktemp("my images")
    (folder / "more").mkdir()
    image = photograph.numpy()
    write_image(folder / "a.png", image[:1, :30, :41])
    write_image(folder / "b.JPG", image[:, 10:40, 30:60])
    write_image(folder / "more" / "c.tif", 65535 * image[1:2, 30:58, 40:70])
    write_image(folder / "d.bmp", image[:, 35:, 60:95])
    (folder / "notes.txt").write_text("not an image")
    (folder / "._a.png").write_text("what macOS leaves")
    return folder


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def psnr(estimate, x):
    return float(-10 * (torch.as_tensor(estimate).flatten() - x).square().mean().log10())


def orthonormal(ratio):
    rows = torch.linalg.qr(torch.randn(33**2, int(ratio * 33**2), generator=seeded())).Q.T
    return BlockMatrix(rows, SIDES)


def with_noise(y, snr_db):
    noise_var = float(y.abs().square().mean()) / 10 ** (snr_db / 10)
    return y + noise_var**0.5 * torch.randn(y.shape, dtype=y.dtype, generator=seeded(1)), noise_var


@pytest.mark.parametrize("kind", ["mask", "blur"])
def test_the_circulant_estimate_is_the_dense_one(kind):
    mask = torch.rand(6, 7, generator=seeded()) < 0.4
    A = MaskedFourier(mask) if kind == "mask" else Convolution((6, 7), np.arange(6.0).reshape(2, 3))
    A = A.checked(torch.float64, torch.device("cpu"))
    A = A.real_form() if kind == "mask" else A
    y = torch.randn(1, 2, A.shape[0], generator=seeded(), dtype=torch.float64)
    belief = Belief(torch.ones(1, 2, 42).double(), torch.tensor([[[2.0], [5.0]]]).double())
    forms = (Circulant.of(A, (6, 7)), Dense(A.to_dense()))
    ours, exact = (each.estimator(y, True)(belief, torch.tensor(0.1).double()) for each in forms)
    torch.testing.assert_close((ours.mean, ours.precision), (exact.mean, exact.precision))
    assert Circulant.of(Dense(torch.rand(9, 42, generator=seeded())), (6, 7)) is None


@pytest.mark.parametrize(
    ("operator", "snr_db"),
    [
        (lambda: orthonormal(0.25), 300),
        (lambda: random_blocks(SIDES, 11, 0.4, seeded()), 20),
        (lambda: random_fourier(SIDES, 0.25, seeded()), 40),
    ],
)
def test_the_shipped_weights_beat_wavelets_and_know_their_error(net, x, operator, snr_db):
    A = operator()
    y, noise_var = with_noise(A @ x, snr_db)
    wavelets = psnr(recover(A, y, noise_var, basis=Wavelet(SIDES, "db2"), real=True).x, x)
    told, blind = (recover(A, y, given, model=net) for given in (noise_var, None))
    assert told.converged and blind.converged and told.method == "model"
    assert psnr(told.x, x) > wavelets
    assert psnr(blind.x, x) > psnr(told.x, x) - 1
    assert 1 / 5 < (told.x - x).square().mean() / told.variance.mean() < 3
    if snr_db == 20:
        assert blind.noise_var == pytest.approx(noise_var, rel=0.6)


def test_any_range_of_grey_levels_gives_the_same_image(net, x):
    A = orthonormal(0.1)
    results = recover(A, torch.stack([A @ x * white for white in (1, 255, 65535, 0)]), model=net)
    for white, found in zip((1, 255, 65535, 0), results.x, strict=True):
        torch.testing.assert_close(found, white * results.x[0], rtol=0, atol=1e-3 * white + 1e-9)
    assert pickle.loads(pickle.dumps(results)).x.equal(results.x)


def test_the_network_takes_odd_sizes_dense_matrices_and_channels(net, photograph):
    image = photograph[:, 20:33, 40:51].float()
    A = torch.randn(70, 13 * 11, generator=seeded())
    y = image.flatten(1) @ A.T
    by_channel = recover(A, y, 0.0, model=net, shape=(13, 11)).x
    together = recover(torch.block_diag(A, A, A), y.flatten(), 0.0, model=net, shape=(3, 13, 11)).x
    assert min(psnr(each, image.flatten()) for each in (by_channel, together)) > 22
    blocks = orthonormal(0.25)
    y = blocks @ photograph[0].flatten().float()
    with torch.no_grad():
        direct = net(blocks, y, 0.0).mean
    torch.testing.assert_close(direct, recover(blocks, y, 0.0, model=net).x, rtol=0, atol=2e-3)


def test_an_image_denoiser_goes_through_the_same_solver_and_checks(x):
    network = UnfoldedVAMP(ImageDenoiser(width=4), layers=2).requires_grad_(False)
    A = BlockMatrix(torch.randn(60, 121, generator=seeded()).double() / 11, SIDES)
    y = A @ x.double()
    with warnings.catch_warnings(action="ignore"):
        found, expected = recover(A, y, 1e-4, model=network).x, network(A, y, 1e-4).mean
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)
    network.prior.tail.kernel.mul_(1e4)
    with pytest.warns(RecoveryWarning, match="ran away"):
        assert not recover(A, y, model=network).converged


@pytest.mark.parametrize("is_fine_tuned", [False, True])
def test_layers_that_run_away_are_warned_of_although_the_estimate_fits_y(x, is_fine_tuned):
    net = load_pretrained("images")
    net.prior.of_layer.data[-1, -4] += 100  # the last layer takes a hundred of its steps
    A = orthonormal(0.25)
    net.trained_shape = A.shape if is_fine_tuned else None
    with pytest.warns(RecoveryWarning, match="ran away"):
        result = recover(A, A @ x, 0.0, model=net)
    torch.testing.assert_close(A @ result.x, A @ x, rtol=0, atol=1e-3)


def test_what_does_not_go_with_an_image_model(net, x):
    A = orthonormal(0.1)
    dense = np.ones((4, 36))
    for arguments, options, cause in [
        ((A, A @ x), {"shape": SIDES[::-1]}, r"\(99, 66\) does not fit A"),
        ((dense, np.ones(4)), {}, "needs the shape of an image of 36 pixels"),
        ((dense, np.ones(4)), {"shape": (5, 7)}, "does not fit the 36 columns"),
        ((A, A @ x), {"basis": Wavelet(SIDES)}, "leave out basis"),
        ((A, A @ x), {"prior": BernoulliGaussian(0.1)}, "leave out"),
    ]:
        with pytest.raises(InputError, match=cause):
            recover(*arguments, model=net, **options)
    with pytest.raises(InputError, match="pass that network as model="):
        recover(A, A @ x, prior=net.prior)


def test_the_command_line_writes_grey_and_colour_images(photograph, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    A = orthonormal(0.25)
    np.save("Phi.npy", A.Phi)
    write_image(tmp_path / "truth.png", photograph.numpy())
    flags = ["--model", "images", "--shape", *SIDES, "--blocks", "--overwrite", "-o", "x.png"]
    for image in (photograph.numpy(), grey_levels(photograph.numpy())[None]):
        np.save("y.npy", A.forward(torch.from_numpy(255 * image).flatten(1)).squeeze())
        command("recover", "Phi.npy", "y.npy", *flags, "--truth", "truth.png")
        written = psnr(read_image(tmp_path / "x.png"), torch.from_numpy(image).flatten())
        printed = capsys.readouterr().out
        assert written > 24 and "255 as white" in printed
        assert float(printed.split("PSNR")[1].split()[0]) == pytest.approx(written, abs=0.5)
    np.save("y.npy", np.ones((2, A.shape[0])))
    assert "there are 2 signals" in refusal("recover", "Phi.npy", "y.npy", *flags)


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA", "CMYK", "I;16", "I", "F"])
def test_every_mode_of_image_reads_from_0_to_1(mode, tmp_path):
    pattern = np.indices((5, 8)).sum(0) % 3 == 0
    image = Image.fromarray(np.uint8(255 * pattern)).convert(mode)
    image.save(tmp_path / "image.tif")
    np.testing.assert_allclose(grey_levels(read_image(tmp_path / "image.tif")), pattern, atol=1e-6)


def test_a_photograph_is_read_upright(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6  # the orientation: turned by a quarter
    Image.new("L", (8, 5)).save(tmp_path / "turned.jpg", exif=exif)
    assert read_image(tmp_path / "turned.jpg").shape == (1, 8, 5)


def test_no_image_is_in_two_streams(folder):
    for images in (bundled_photographs(), folder_images(folder, split=True)):
        names = [name for stream in images.values() for name in stream]
        assert len(set(names)) == len(names) and all(images.values())
    assert sorted(names) == ["a.png", "b.JPG", "d.bmp", "more/c.tif"]
    assert all(
        read().max() <= 1 for each in bundled_photographs().values() for read in each.values()
    )


@pytest.mark.draws
def test_training_on_a_folder_learns_resumes_and_evaluates(folder, tmp_path, monkeypatch):
    run = tmp_path / "run"
    steps = ["training.decay_steps=40", "trainer.val_check_interval=40"]
    options = [*SMALL, *steps, f"data.folder={folder}", "evaluation.image_side=16"]
    # On crops this small, each step would decompose these operators, which is slow.
    options += [f"data.instruments.{name}=0" for name in ("coils", "ct")]
    command("train", *options, "trainer.max_steps=40", f"output_dir={run}")
    events = EventAccumulator(str(run / "tensorboard")).Reload()
    scores = [each.value for each in events.Scalars("validation/psnr")]
    assert scores[-1] > scores[0] + 0.5 and "validation/images" in events.Tags()["images"]
    assert isinstance(load_checkpoint(run / "network.json").prior, ImagePrior)

    monkeypatch.setattr("unfolded_vamp.cli.outputs._figures", lambda module: {})
    command("train", f"resume={run}", "trainer.max_steps=41", f"output_dir={tmp_path / 'more'}")
    results = json.loads((tmp_path / "more" / "results.json").read_text())
    assert results["training"]["steps"] == 41
    assert [row["images"] for row in results["rows"]] == [1, 1, 1]  # the test image alone


def test_a_run_with_an_earlier_split_resumes_without_a_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "unfolded_vamp.imaging.task.task.image_report", lambda *_: Report([], "", {})
    )
    options = [f"data.instruments.{name}=0" for name in ("coils", "ct")]
    options += ["data.split=name", "trainer.max_steps=1", f"output_dir={tmp_path}"]
    command("train", *SMALL, *options)
    command("train", f"resume={tmp_path}", "trainer.max_steps=2")
    assert json.loads((tmp_path / "results.json").read_text())["training"]["steps"] == 2


@pytest.mark.draws
def test_evaluate_scores_a_folder_beside_the_baselines(folder, tmp_path):
    options = [f"data.folder={folder}", "data.test_ratios=[0.3]", "data.test_operators=[blocks]"]
    command(
        "evaluate", "data=images", "model=images", *options, "problems=2", f"output_dir={tmp_path}"
    )
    rows = {row["name"]: row for row in json.loads((tmp_path / "results.json").read_text())["rows"]}
    for score in ("psnr", "ssim"):
        assert rows["learned"][score] > rows["back-projection"][score] < rows["wavelets"][score]
    config = yaml.safe_load((tmp_path / "config.yaml").read_text())
    assert config["model"]["d"] == pytest.approx(load_pretrained("images").d.tolist())
    assert rows["learned"]["images"] == 2 and (tmp_path / "figures" / "002_b.png").exists()


@pytest.mark.parametrize("name", INSTRUMENTS)
def test_each_instrument_measures_its_images_with_the_stated_noise(name):
    data = yaml.safe_load((ROOT / "conf/data/images.yaml").read_text())
    data = {key: data[key] for key in data.keys() & {each.name for each in fields(ImageSettings)}}
    data |= {"crop": 24, "instruments": {name: 1}, "colour_share": 0.5, "whole_images": True}
    data["imperfect_share"] = 0
    images = {"validation": {"a": lambda: portrait().astype("f")}}
    task = ImageTask(ImageSettings(**data), 0, images, images)
    for index in range(6):
        batch, again = (task.draw("validation", index, 2) for _ in range(2))
        assert batch["y"].equal(again["y"])
        A, x = batch["A"], batch["x"]
        assert x.is_complex() == (name == "coils") and x.abs().max() <= 1 + 1e-6
        if A.scene() is None:
            noise = (batch["y"] - A.forward(x))[:, A.forward(torch.randn_like(x[0])) != 0]
            found = float(noise.abs().square().mean())
            assert found == pytest.approx(np.mean(np.array(batch["noise_var"])), rel=0.6, abs=1e-9)


def test_the_finer_grid_gives_the_exact_line_integrals_of_a_disc_off_the_axis():
    angles, A = torch.arange(12) * 15.0 + 4, Radon((32, 32), np.arange(12) * 15.0 + 4)
    axis = (torch.arange(64) + 0.5) / 2 - 0.5 - 16
    disc = (0.5 + 2 * (8 - (axis[:, None] - 3).hypot(axis + 5))).clamp(0, 1)
    found = line_integrals(disc[None, None], angles, A.detectors, torch.Generator().manual_seed(0))
    exact = disc_sinogram([(3, -5, 8, 1)], angles.numpy(), A.detectors).ravel()
    assert np.linalg.norm(found[0].numpy() - exact) < 0.015 * np.linalg.norm(exact)


def test_the_shipped_weights_are_fine_tuned_on_ones_own_operator_and_scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scans").mkdir()
    for k in range(3):
        np.save(f"scans/head{k}.npy", [np.roll(phantom((30, 30)), k, axis) for axis in (0, 1)])
    np.save("angles.npy", np.arange(6) * 15)
    own = ["data.folder=scans", "data.operator=radon", "data.operator_file=angles.npy"]
    steps = ["trainer.max_steps=8", "training.lr=0.002", "training.validation_problems=2"]
    command("train", "data=images", *own, "data.crop=24", *steps, "output_dir=run")
    results = json.loads(Path("run/results.json").read_text())
    assert {row["panel"] for row in results["rows"]} == {"your operator"}
    kernels = [
        net.prior.head.kernel
        for net in (load_checkpoint("run/checkpoints/last.ckpt"), load_pretrained("images"))
    ]
    assert 0 < (kernels[0] - kernels[1]).norm() < 0.1 * kernels[1].norm()


def test_the_benchmark_compares_with_total_variation_on_a_folder(tmp_path):
    write_image(tmp_path / "set11" / "a.png", portrait())
    write_image(tmp_path / "brain" / "a.png", phantom((40, 40))[None])
    problems = list(simulated(tmp_path, 32))
    row, _ = compared(problems[3], load_pretrained("images"))
    assert len(problems) == 7 and row["lead"] == pytest.approx(row["psnr"] - row["tv"], abs=1e-4)
    assert row["lead"] > 0 and not row["warned"]


def test_bad_folders_and_settings_are_refused_by_name(tmp_path):
    images = tmp_path / "images"
    start = ["train", *SMALL, f"output_dir={tmp_path / 'run'}"]
    assert f"{images} does not exist" in refusal(*start, f"data.folder={images}")
    images.mkdir()
    assert f"{images} holds no images" in refusal(*start, f"data.folder={images}")
    for name in "abc":
        Image.new("L", (30, 30), 9).save(images / f"{name}.png")
    (images / "b.png").write_bytes((images / "b.png").read_bytes()[:50])
    assert "b.png" in refusal(*start, f"data.folder={images}")
    assert "data.ratio must be" in refusal(*start, "data.ratio=[0.5,0.1]")
    assert "add model=images" in refusal("train", "data=images", "model=paper", start[-1])
    assert "needs data.operator_file" in refusal(*start, "data.operator=radon")
    assert "ct must be at least 0" in refusal(*start, "data.instruments.ct=-1")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("prior", [ImageDenoiser, ImagePrior])
def test_a_trainer_of_ones_own_trains_it_on_any_operator(photograph, prior):
    torch.manual_seed(0)
    tiles = photograph[:, :64, :96].float().unfold(1, 16, 16).unfold(2, 16, 16).reshape(-1, 16, 16)
    A = MaskedPixels(torch.rand(16, 16, generator=seeded()) < 0.5)
    net = UnfoldedVAMP(prior(width=8), layers=2)
    x = tiles.flatten(1)
    before = psnr(net(A, A.forward(x), 0.0).mean.detach(), x.flatten())
    trainer = Trainer(max_steps=60, logger=False, enable_checkpointing=False, accelerator="cpu")
    with warnings.catch_warnings(action="ignore"):
        trainer.fit(VAMPModule(net, A, snr_db=50, lr=0.02), DataLoader(tiles, 8))
    assert psnr(recover(A, A.forward(x[::9]), 0.0, model=net).x, x[::9].flatten()) > before + 2


def test_one_hard_problem_does_not_choose_the_best_weights():
    board = Scoreboard()
    board.open([], ImageTask.__new__(ImageTask))
    board.signal_length = 1
    errors = {"learned": [1e-3, 1e-3, 0.11], "best": [2e-3, 2e-3, 0.1]}
    board.scores = {name: torch.tensor([each]) for name, each in errors.items()}
    assert board.nmse() > board.nmse("best") and board.cost() < board.cost("best")
