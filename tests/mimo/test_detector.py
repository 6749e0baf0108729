"""`MIMODetector`: its labels, its LLRs against enumeration, its inputs, and its two back ends."""

import itertools
import json
import math
import warnings

import h5py
import numpy as np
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
from unfolded_vamp.files.arrays import ArrayFile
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


@pytest.mark.parametrize("share", [0.1, 0.6, 1.0])
def test_interference_on_any_share_gives_honest_llrs_whatever_the_rest_of_the_batch(share):
    y, h, bits = link(standard_points(4), 4, 4, 0.004, 600)
    count = round(share * len(y))
    y[:count] += 0.5 * torch.randn_like(y[:count])
    with warnings.catch_warnings(record=True, action="always") as caught:
        llr, alone = (MIMODetector(4)(y[:first], h[:first], 0.004) for first in (None, 1))
    actual, stated = actual_and_stated(llr, bits)
    assert 0.5 < actual / stated < 2 and (share < 0.5 or "interference" in str(caught[0].message))
    torch.testing.assert_close(alone[0], llr[0], atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(MIMODetector(4)(y[count:], h[count:], 0.004), llr[count:])


def test_the_search_widens_where_there_are_more_streams_than_antennas():
    y, h, bits = link(standard_points(4), 4, 8, 8e-6, 100)
    assert actual_and_stated(MIMODetector(4)(y, h, 8e-6), bits)[0] < 0.005


@pytest.mark.parametrize("each", [[4, 2, 1], [2, 6, 1], [6, 4]])
def test_a_modulation_for_each_stream_gives_the_llrs_of_enumeration(each):
    torch.manual_seed(0)
    labels = torch.cartesian_prod(*(torch.arange(2**count) for count in each))
    columns = list(zip(each, labels.T, strict=True))
    x = torch.stack([torch.tensor(standard_points(count))[k] for count, k in columns], 1)
    bits = torch.cat([torch.from_numpy(bits_of(2**count))[k] for count, k in columns], 1).double()
    h = torch.randn(30, 3, len(each), dtype=torch.cfloat)
    y = (h @ x[torch.randint(len(x), (30,)), :, None])[..., 0]
    y += 0.25 * torch.randn_like(y)
    is_used = torch.arange(max(each)) < torch.tensor(each)[:, None]
    prior = torch.randn(30, *is_used.shape)
    logits = -(y[:, None] - x @ h.mT).abs().square().sum(-1).double() / 0.1
    weights = (logits + prior[:, is_used].double() @ bits.T).softmax(1)
    exact = ((weights @ bits) / (weights @ (1 - bits))).log().float() - prior[:, is_used]
    llr = MIMODetector(each, 1024, trusted_llr=30)(y, h, 0.1, prior)
    torch.testing.assert_close(llr[:, is_used].clamp(-9, 9), exact.clamp(-9, 9), atol=0.05, rtol=0)
    assert not llr[:, ~is_used].any()
    with pytest.raises(InputError, match="bits for 4 streams"):
        MIMODetector([2] * 4)(y, h, 0.1)


def test_a_real_square_noise_is_refused_only_where_it_can_mean_two_things():
    y, h, _ = link(standard_points(2), 3, 2, 0.3, 3)
    detector = MIMODetector(2)
    with pytest.raises(InputError, match="covariance or each vector's variances"):
        detector(y, h, 0.3 * torch.eye(3))
    for s in (0.3 * torch.eye(3) + 0j, torch.full((3, 3), 0.3), 0.3 * torch.eye(3).repeat(3, 1, 1)):
        torch.testing.assert_close(detector(y, h, s), detector(y, h, 0.3), atol=1e-3, rtol=0)


def test_symbols_and_decisions_agree_with_the_llrs():
    y, h, bits = link(standard_points(4), 4, 2, 0.2, 50)
    llr, logits = (MIMODetector(4, output=output)(y, h, 0.2) for output in ("bit", "symbol"))
    ones = torch.from_numpy(bits_of(16)).float()
    torch.testing.assert_close(logits.exp() @ ones, llr.sigmoid())
    assert MIMODetector(4, hard_out=True)(y, h, 0.2).equal((llr > 0).float())
    sent = (bits * torch.tensor([8, 4, 2, 1])).sum(-1)
    known = torch.nn.functional.one_hot(sent, 16).float().log()
    decide = MIMODetector(4, output="symbol", hard_out=True, trusted_llr=30)
    assert decide(y, h, 0.2).equal(logits.argmax(-1).int())
    assert decide(y, h, 0.2, known).equal(sent.int())


@pytest.mark.parametrize("output", ["bit", "symbol"])
def test_it_works_in_sionnas_receiver_on_a_3gpp_channel(output):
    from sionna.phy import channel, config, mapping, mimo, ofdm

    config.seed = 0
    grid = ofdm.ResourceGrid(
        3, 24, 30e3, 1, 2, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[0]
    )
    model = channel.tr38901.TDL("A", 50e-9, 3.5e9, num_rx_ant=4, num_tx_ant=2)
    bits = mapping.BinarySource()([4, 1, 2, 4 * int(grid.num_data_symbols)])
    x, labels = mapping.Mapper("qam", 4, return_indices=True)(bits)
    noise = torch.tensor(0.003)
    y = channel.OFDMChannel(model, grid, True)(ofdm.ResourceGridMapper(grid)(x), noise)
    streams = mimo.StreamManagement(np.ones((1, 1)), 2)
    detector = ofdm.OFDMDetector(MIMODetector(4, output=output), output, grid, streams)
    found = detector(y, *ofdm.LSChannelEstimator(grid, "lin")(y, noise), noise)
    is_wrong = (found > 0) != bits if output == "bit" else found.argmax(-1) != labels
    assert is_wrong.float().mean() < 0.01


@pytest.mark.parametrize(
    ("prior", "M", "N", "noise_var"),
    [(Discrete([1, -1]), 12, 12, 0.5), (Discrete([-1, 0, 1], [0.05, 0.9, 0.05]), 60, 120, 1.0)],
)
@torch.no_grad()
def test_any_alphabet_gets_settings_that_beat_the_papers(prior, M, N, noise_var):
    generator = torch.Generator().manual_seed(0)
    x = prior.sample((5000 // N, 2, N), generator, torch.float32)
    A = torch.randn(len(x), M, N, generator=generator)
    y = x @ A.mT + noise_var**0.5 * torch.randn(len(x), 2, M, generator=generator)
    papers = UnfoldedVAMP(prior, 20, "average", "cNLE", 0.53, 0.64, clipping="paper")
    with warnings.catch_warnings(action="ignore"):  # of the estimates that fail
        found = [network(A, y, noise_var).mean for network in (UnfoldedVAMP(prior), papers)]
    ours, theirs = (((mean - x).abs() > 0.5).sum() for mean in found)
    assert ours < theirs / 2


def test_an_evaluation_takes_the_detector_and_channels_in_two_parts(tmp_path):
    H = torch.randn(12, 3, 2, dtype=torch.cfloat).numpy()
    with h5py.File(tmp_path / "channels.h5", "w") as file:
        file["H_real"], file["H_imag"] = H.real, H.imag
    keys = f"data.channels={tmp_path}/channels.h5 data.test_snr_db=[10] problems=24"
    command("evaluate", "data=mimo", *keys.split(), f"output_dir={tmp_path}/run")
    assert json.loads((tmp_path / "run/results.json").read_text())["ckpt"] == "detector"


@pytest.mark.parametrize("names", [("H_re", "H_im"), ("H/real", "H/imag"), ("real", "imag")])
def test_arrays_of_real_and_imaginary_parts_are_joined(names, tmp_path):
    H = torch.randn(4, 3, 2, dtype=torch.cfloat).numpy()
    with h5py.File(path := tmp_path / "H.h5", "w") as file:
        file[names[0]], file[names[1]] = H.real, H.imag
    assert np.array_equal(ArrayFile(str(path)).read(["H"]), H)
    assert np.array_equal(ArrayFile(f"{path}:{names[1]}").read(["H"]), H.imag)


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
