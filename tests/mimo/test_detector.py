"""`MIMODetector`: its labels, its LLRs against enumeration, its inputs, and its two back ends."""

import itertools
import json
import math

import pytest
import torch

from tests.helpers import command
from unfolded_vamp import (
    Discrete,
    InputError,
    MIMODetector,
    RecoveryWarning,
    UnfoldedVAMP,
    last_backend,
    load_checkpoint,
    load_pretrained,
    recover,
    use_backend,
)
from unfolded_vamp.mimo.constellation import bits_of, standard_points

pytestmark = pytest.mark.filterwarnings("error::unfolded_vamp.RecoveryWarning")
PSK = torch.polar(torch.ones(8), torch.pi / 4 * torch.tensor([0.0, 1, 3, 2, 7, 6, 4, 5]))


def link(points, M, N, noise_var, count=200):
    """y, h and the bits."""
    torch.manual_seed(0)
    points = torch.as_tensor(points, dtype=torch.cfloat)
    sent = torch.randint(len(points), (count, N))
    h = torch.randn(count, M, N, dtype=torch.cfloat)
    noise = noise_var**0.5 * torch.randn(count, M, dtype=torch.cfloat)
    bits = torch.from_numpy(bits_of(len(points)))[sent] == 1
    return (h @ points[sent][..., None])[..., 0] + noise, h, bits


def feedback(bits):
    return (2 * bits - 1) * 0.5 + torch.randn(bits.shape)


def actual_and_stated(llr, bits):
    return float(((llr > 0) != bits).float().mean()), float((-llr.abs()).sigmoid().mean())


def enumerated(points, y, h, noise_var, prior):
    """The exact extrinsic LLRs."""
    labels = torch.tensor(list(itertools.product(range(len(points)), repeat=h.shape[-1])))
    bits = torch.from_numpy(bits_of(len(points)))[labels].flatten(1).double()
    x = torch.as_tensor(points, dtype=torch.cfloat)[labels]
    logits = -(y[:, None] - x @ h.mT).abs().square().sum(-1).double() / noise_var
    weights = (logits + prior.flatten(1).double() @ bits.T).softmax(1)
    return ((weights @ bits) / (weights @ (1 - bits))).log().view_as(prior).float() - prior


def test_the_labels_are_those_of_ts_38_211():
    b = 1 - 2 * torch.from_numpy(bits_of(64)).T.double()
    real, imaginary = (b[k] * (4 - b[k + 2] * (2 - b[k + 4])) for k in (0, 1))
    expected = (torch.complex(real, imaginary) / 42**0.5).tolist()
    assert list(Discrete.qam(64, labels="3gpp").values) == pytest.approx(expected)
    assert list(MIMODetector(6).points) == pytest.approx(expected)
    assert MIMODetector(1).points[0] == pytest.approx((1 + 1j) / 2**0.5)


@torch.no_grad()
def test_a_network_with_the_3gpp_labels_gives_its_llrs_in_that_order():
    prior = Discrete.qam(16, labels="3gpp")
    y, h, bits = link(prior.values, 8, 3, 0.01, 50)
    assert ((UnfoldedVAMP(prior, 4)(h, y[:, None], 0.01).llr[:, 0] > 0) == bits).all()


@pytest.mark.parametrize(
    ("points", "N", "noise_var"),
    [(standard_points(2), 3, 0.8), (standard_points(4), 2, 0.15), ([1, -1], 4, 2.0), (PSK, 2, 0.3)],
)
@pytest.mark.parametrize("with_prior", [False, True])
def test_the_llrs_are_near_those_of_exact_enumeration(points, N, noise_var, with_prior):
    y, h, bits = link(points, N, N, noise_var)
    prior = feedback(bits) * with_prior
    exact = enumerated(points, y, h, noise_var, prior)
    arguments = (y, h, noise_var, prior if with_prior else None)
    by_all = MIMODetector(points=points, paths=256, trusted_llr=30)(*arguments)
    torch.testing.assert_close(by_all.clamp(-15, 15), exact.clamp(-15, 15), atol=0.01, rtol=0)
    by_default = MIMODetector(points=points)(*arguments)
    assert (by_default.sigmoid() - exact.sigmoid()).abs().mean() < 0.015


@pytest.mark.parametrize(
    ("points", "M", "N", "noise_var", "paths"),
    [
        (standard_points(4), 8, 8, 0.2, 16),
        (standard_points(1), 3, 5, 0.5, 4),
        (standard_points(10), 5, 3, 0.002, 0),
        (PSK, 4, 3, 0.1, 16),
    ],
)
def test_the_kernel_equals_pytorch(points, M, N, noise_var, paths):
    y, h, bits = link(points, M, N, noise_var, 300)
    arguments = (y, h, noise_var, feedback(bits))
    found = {}
    for backend, threads in (("torch", 1), ("numba", 2)):
        torch.set_num_threads(threads)
        with use_backend(backend):
            found[backend] = MIMODetector(points=points, paths=paths)(*arguments)
        assert last_backend() == backend
    torch.set_num_threads(1)
    torch.testing.assert_close(found["numba"], found["torch"], atol=1e-3, rtol=1e-3)


def test_any_batch_axes_and_each_form_of_the_noise():
    y, h, _ = link(standard_points(2), 3, 2, 0.3, 20)
    detector = MIMODetector(2)
    expected = detector(y, h, 0.3)
    axes = (y.view(4, 5, 3), h.view(4, 5, 3, 2))
    for s in (
        torch.full((4, 5, 3), 0.3),
        0.3 * torch.eye(3),
        0.3 * torch.eye(3).repeat(4, 5, 1, 1),
    ):
        torch.testing.assert_close(detector(*axes, s), expected.view(4, 5, 2, 2), atol=1e-3, rtol=0)
    torch.testing.assert_close(detector(y[0], h[0], 0.3), expected[0])
    torch.testing.assert_close(detector(y[:1].expand(7, 3), h[0], 0.3)[6], expected[0])
    assert detector(y[:0], h[:0], 0.3).shape == (0, 2, 2)

    mixing = torch.randn(20, 3, 3, dtype=torch.cfloat) + 2 * torch.eye(3)
    coloured = detector((mixing @ y[..., None])[..., 0], mixing @ h, 0.3 * mixing @ mixing.mH)
    torch.testing.assert_close(coloured, expected, atol=0.02, rtol=0.02)


def test_the_error_of_a_channel_estimate_is_counted_or_else_warned_of():
    # An error of variance 0.02 in each of 8 columns acts like this much further noise.
    y, h, bits = link(standard_points(4), 8, 8, 8 * 0.02, 600)
    actual, stated = actual_and_stated(MIMODetector(4)(y, h, 1e-4, channel_var=0.02), bits)
    assert 0.5 < actual / stated < 2
    with pytest.warns(RecoveryWarning, match="channel estimate") as caught:
        actual, stated = actual_and_stated(MIMODetector(4)(y, h, 1e-4), bits)
    assert len(caught) == 1 and caught[0].filename == __file__ and actual < 2 * stated


@pytest.mark.parametrize("noise_var", [0.0, 0.01])
def test_singular_channels_and_no_noise_give_finite_llrs(noise_var):
    y, h, bits = link(standard_points(4), 4, 4, noise_var, 30)
    assert actual_and_stated(MIMODetector(4)(y, h, noise_var), bits)[0] < 0.01
    y, h, _ = link(standard_points(4), 4, 2, noise_var, 30)
    llr = MIMODetector(4)(y, torch.cat([h, 0 * h], -1), noise_var)
    assert llr.isfinite().all() and llr[:, 2:].abs().max() < 0.5
    assert MIMODetector(4)(0 * y, 0 * h, 0.0).abs().max() < 0.5


def test_bad_input_is_named():
    y, h, _ = link(standard_points(2), 3, 2, 0.3, 5)
    detector = MIMODetector(2)
    for message, arguments in [
        ("positive definite", (y, h, torch.ones(3, 3))),
        ("positive definite", (y, h, torch.eye(3) + torch.eye(3).roll(1, 0) / 2)),
        ("positive definite", (y, h, -1.0)),
        ("not finite", (y * math.nan, h, 0.3)),
        (r"detector\(y, h, s\)", (h, y, 0.3)),
        ("do not match", (y, h[:4], 0.3)),
        ("do not match", (y, h, torch.ones(4))),
        ("prior must be", (y, h, 0.3, torch.zeros(5, 2, 4))),
        ("channel_var", (y, h, 0.3, None, -1.0)),
    ]:
        with pytest.raises(InputError, match=message):
            detector(*arguments)
    for options in ({}, {"bits": 3}, {"points": [1, 2, 3]}, {"bits": 2, "paths": -1}):
        with pytest.raises(InputError):
            MIMODetector(**options)


def test_a_gradient_reaches_the_channel():
    y, h, _ = link(standard_points(2), 3, 2, 0.3, 5)
    MIMODetector(2)(y, h.requires_grad_(), 0.3).sum().backward()
    assert h.grad.isfinite().all() and h.grad.abs().min() > 0


@pytest.mark.parametrize("name", ["mimo", "detector"])
@torch.no_grad()
def test_recover_keeps_the_llrs(name):
    net = load_pretrained(name)
    points = net.prior.points if name == "detector" else net.prior.values
    y, h, bits = link(points, 8, 4, 0.02, 1)
    llr = recover(h[0], y[0], 0.02, model=net).llr
    assert ((llr > 0) == bits[0]).all()
    torch.testing.assert_close(llr, net(h[0], y[0], 0.02).llr, atol=0.05, rtol=0.02)


def test_the_detector_trains_through_the_command(tmp_path):
    small = ["data.transmitters=3", "data.receivers=3", "data.qam=64", "data.test_snr_db=[24]"]
    small += ["training.signals=16", "training.validation_problems=16", "problems=40"]
    small += ["evaluation.tuning_problems=4", "trainer.enable_progress_bar=false"]
    steps = ["trainer.max_steps=6", f"output_dir={tmp_path}"]
    command("train", "data=mimo", "model=detector", *small, *steps)
    network = load_checkpoint(tmp_path / "checkpoints/last.ckpt")
    assert (network.d != 0.5).all() and network.prior.blend.layers[-1].weight.any()
    assert json.loads((tmp_path / "results.json").read_text())["training"]["skipped_steps"] == 0
    assert (tmp_path / "time.csv").read_text().count("K-best") == 4
    y, h, bits = link(standard_points(2), 4, 2, 0.05, 20)
    assert actual_and_stated(MIMODetector(2, network=network)(y, h, 0.05), bits)[0] == 0
