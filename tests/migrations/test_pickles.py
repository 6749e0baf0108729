"""What the releases pickled. Never edit these files or their values to fit."""

import pickle
from pkgutil import resolve_name

import numpy as np
import pytest
import torch

import unfolded_vamp as uv
from tests.helpers import DATA, decibels
from unfolded_vamp.migrations import load_pickle
from unfolded_vamp.migrations.pickles import PLACES
from unfolded_vamp.network.backends.eager import run_eager
from unfolded_vamp.network.inputs import Inputs

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def test_a_pickled_result_network_and_operator_open():
    result, net, operator, state = load_pickle(DATA / "version_0_1.pickle")
    assert isinstance(result, uv.Recovery) and "rho" in repr(result)
    y = operator.forward(torch.tensor(result.x))
    net.load_state_dict(state)
    assert net.damping == "oLE"
    assert decibels(net(operator, y, 1e-4).mean.detach(), result.x) < -30


@pytest.fixture(scope="module")
def format2():
    return load_pickle(DATA / "version_0_2.pickle")


def test_the_pickled_operators_of_version_0_2_give_what_they_gave(format2):
    for name, operator in format2["operators"].items():
        y, expected = format2["outputs"][name]
        torch.testing.assert_close(operator.forward(format2["x"]), y)
        torch.testing.assert_close(format2["network"](operator, y, 1e-3).mean, expected)


def test_the_pickled_results_and_regressor_of_version_0_2_open(format2):
    for result in format2["results"]:
        assert isinstance(result, uv.Recovery) and result.prior.summary()
    found = format2["regressor"].predict(np.asarray(format2["A"]), return_std=True)
    np.testing.assert_allclose(found, format2["predicted"])


@pytest.fixture(scope="module")
def format3():
    return load_pickle(DATA / "format3.pickle")


@pytest.mark.parametrize("task", ["sparse", "images", "mimo"])
def test_a_pickled_network_gives_its_pickled_estimate(format3, task):
    network, A, y, noise_var, expected = format3["calls"][task]
    found = network(A, y, noise_var)
    assert isinstance(expected, uv.Estimate) and (expected.llr is not None) == (task == "mimo")
    torch.testing.assert_close(
        (*found.posterior, found.llr), (*expected.posterior, expected.llr), atol=1e-6, rtol=1e-5
    )


def test_a_default_network_computes_what_it_did_once_it_has_the_old_weights(format3):
    _, A, y, noise_var, expected = format3["calls"]["sparse"]
    network = uv.UnfoldedVAMP(uv.BernoulliGaussian(0.25)).double()
    assert not torch.allclose(network(A, y, noise_var).mean, expected.mean, atol=1e-3)
    network.load_state_dict(format3["state"])
    torch.testing.assert_close(network(A, y, noise_var).mean, expected.mean, atol=1e-6, rtol=1e-5)


def test_a_pickled_warning_and_data_module_open(format3):
    assert type(format3["warning"]) is uv.RecoveryWarning
    assert next(iter(format3["data"].val_dataloader())).x.shape[-1] == 12


@pytest.fixture(scope="module")
def format4():
    return load_pickle(DATA / "format4.pt")


@torch.no_grad()
def test_each_network_of_format_4_gives_the_estimate_that_it_gave(format4):
    assert len(format4["calls"]) == 12
    for name, (network, arguments, expected) in format4["calls"].items():
        found = network(*arguments)
        assert type(found) is type(expected), name
        if isinstance(found, uv.Estimate):
            assert expected.explains_y is not None
            found, expected = ((each.mean, each.llr) for each in (found, expected))
        if name == "detector":  # the first vector has more noise than stated, which now counts
            assert found.sign().equal(expected.sign())
            found, expected = found[1], expected[1]
        torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4, msg=name)


@torch.no_grad()
def test_each_operator_of_format_4_measures_as_it_did(format4):
    network = format4["calls"]["plain"][0]
    assert len(format4["operators"]) == 12
    for operator, x, y, expected in format4["operators"].values():
        torch.testing.assert_close(operator.forward(x), y)
        # Unchecked, since today's check replaces the estimates that had diverged.
        found = run_eager(network, Inputs(operator, y), 1e-2).mean
        torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


def test_the_other_objects_of_format_4_are_whole(format4, tmp_path):
    regressor, X, predicted = format4["others"]["regressor"]
    np.testing.assert_allclose(regressor.predict(X, return_std=True), predicted)
    assert format4["others"]["result"].x[1, 9] == pytest.approx(-2, abs=0.1)
    trained, arguments, _ = format4["calls"]["trained"]
    uv.save_checkpoint(trained, tmp_path / "again.ckpt")
    again = uv.load_checkpoint(tmp_path / "again.ckpt")
    assert torch.equal(again.calibration.y_range.quantiles, trained.calibration.y_range.quantiles)
    assert uv.recover(*arguments, model=trained).x.shape == (2, 16)


def torch_save_without_archive(content, file):
    torch.save(content, file, _use_new_zipfile_serialization=False)


@pytest.mark.parametrize("dump", [pickle.dump, torch.save, torch_save_without_archive])
def test_upgraded_objects_are_ordinary_ones_and_open_again(format4, dump, tmp_path):
    with (tmp_path / "today").open("wb") as file:
        dump(format4, file)
    again = load_pickle(tmp_path / "today")
    network, arguments, expected = again["calls"]["qam"]
    assert type(network) is uv.UnfoldedVAMP and type(expected) is uv.Estimate
    torch.testing.assert_close(network(*arguments).llr, expected.llr, atol=1e-4, rtol=1e-4)
    for operator, x, y, _ in again["operators"].values():
        torch.testing.assert_close(operator.forward(x), y)


def test_without_an_archive_no_check_reads_unfilled_memory(tmp_path, monkeypatch):
    A = torch.full((30, 40), 3.0)
    torch_save_without_archive(uv.UnfoldedVAMP.prepare(A), tmp_path / "prepared")
    seen = []
    monkeypatch.setattr(
        "unfolded_vamp.operators.convert.check_finite", lambda _, A: seen.append(A.clone())
    )
    assert torch.equal(load_pickle(tmp_path / "prepared").source, A)
    assert seen and not seen[0].any()


def test_every_place_in_the_table_exists():
    for name, module in PLACES.items():
        assert resolve_name(f"{module}:{name}").__name__ == name


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "not a file"),
        (b"", "damaged"),
        (b"1,2\n3,4\n", "damaged"),
        ((DATA / "format3.pickle").read_bytes()[:5000], "truncated"),
        (b"cno_such_module\nLayer\n.", "import or install"),
    ],
    ids=range(5),
)
def test_a_bad_file_is_named(content, cause, tmp_path):
    if content is not None:
        (tmp_path / "file").write_bytes(content)
    with pytest.raises(uv.InputError, match=cause):
        load_pickle(tmp_path / "file")


def test_a_convolution_from_before_it_had_a_mode_opens(tmp_path):
    A = uv.Convolution((6, 6), np.ones((3, 3)), "constant")
    expected = A @ np.arange(36.0)
    del A.mode, A.measured_shape
    stored = pickle.dumps(A, 0).replace(
        type(A).__module__.encode(), b"unfolded_vamp.imaging.operators.masks"
    )
    (tmp_path / "old").write_bytes(stored)
    old = load_pickle(tmp_path / "old")
    assert old.mode == "constant"
    np.testing.assert_allclose(old @ np.arange(36.0), expected)
