import json

import numpy as np
import pytest
import torch
from torch import nn

from tests.helpers import (
    QUICK,
    TINY,
    assert_same,
    command,
    decibels,
    flat,
    problem,
    python,
    refusal,
    rows,
)
from tests.own_priors import Minimal, Ternary, Trainable, Wrapping
from unfolded_vamp import (
    Belief,
    BernoulliGaussian,
    Discrete,
    InputError,
    ScaleMixture,
    UnfoldedVAMP,
    load_checkpoint,
    load_pretrained,
    recover,
    save_checkpoint,
)
from unfolded_vamp.network.backends.eager import run_eager
from unfolded_vamp.network.inputs import Inputs

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SYMBOLS = Discrete([-1, 0, 1], [0.02, 0.9, 0.08])


@pytest.mark.parametrize(
    "prior", [BernoulliGaussian(0.1), Ternary(), Minimal(0.1), Trainable(), ScaleMixture()]
)
def test_rescaling_is_a_change_of_units(prior):
    belief = Belief(torch.linspace(-2, 2, 9)[None], torch.tensor([5.0]))
    plain = prior.posterior(belief)
    scaled = prior.rescaled(30).posterior(Belief(belief.mean * 30, belief.precision / 900))
    torch.testing.assert_close(scaled.mean / 30, plain.mean)
    torch.testing.assert_close(scaled.variance / 900, plain.variance)
    assert prior.rescaled(30).energy == pytest.approx(900 * prior.energy)


@pytest.mark.parametrize("model", [None, "fast"])
def test_a_subclass_keeps_its_class_when_it_is_fitted(model):
    A, y, x, *_ = flat(16, prior=SYMBOLS, snr_db=20)
    result = recover(A, y, prior=Ternary(), model=model and load_pretrained(model))
    assert type(result.prior) is Ternary and torch.equal(result.x.round(), x)
    assert result.prior.probabilities == pytest.approx(SYMBOLS.probabilities, abs=0.02)


@pytest.mark.parametrize("knows_noise", [False, True])
@pytest.mark.parametrize("unit", [1, 2, 0.037, 1000])
@pytest.mark.parametrize("prior", [Discrete([-1, 0, 1]), SYMBOLS])
def test_a_models_alphabet_takes_the_units_of_the_data(prior, unit, knows_noise):
    A, y, x, noise_var, _ = flat(16, prior=SYMBOLS, snr_db=20)
    net = UnfoldedVAMP(prior, d=0.9, e=1)
    result = recover(A, y * unit, noise_var * unit**2 if knows_noise else None, model=net)
    assert decibels(result.x / unit, x) < -35 and net.prior is prior
    assert result.prior.probabilities == pytest.approx(SYMBOLS.probabilities, abs=0.02)


@pytest.mark.parametrize("prior", [Minimal(0.05), Trainable(0.05)])
def test_a_models_own_prior_takes_the_units_of_the_data(prior):
    A, y, x, *_ = flat(8)
    result = recover(A, y * 1e3, model=UnfoldedVAMP(prior, d=0.9, e=1))
    assert decibels(result.x / 1e3, x) < -35


@pytest.mark.parametrize("own", [BernoulliGaussian(0.05), Trainable(0.05)])
@pytest.mark.parametrize("given", [Minimal(0.04), Wrapping(nn.Linear(1, 1))])
def test_recover_leaves_the_model_and_the_prior_as_they_are(own, given):
    A, y, *_ = flat(4)
    net = UnfoldedVAMP(own, d=0.9, e=1)
    before = {key: value.clone() for key, value in net.state_dict().items()}
    assert recover(A, y, model=net, prior=given).prior is given
    assert net.prior is own
    torch.testing.assert_close(net.state_dict(), before)


def test_a_module_trains_and_moves_with_the_network():
    A, y, x, noise_var, _ = problem(16)
    net = UnfoldedVAMP(Trainable(0.5), 4).double()
    assert net.prior.odds.dtype == torch.float64
    optimizer = torch.optim.Adam(net.prior.parameters(), 0.2)
    for _ in range(15):
        optimizer.zero_grad()
        (net(A, y, noise_var).mean - x).square().sum().backward()
        optimizer.step()
    assert net.prior.odds.sigmoid() < 0.25
    net.prior = Minimal(0.1)
    assert len(list(net.parameters())) == 4


@pytest.mark.parametrize("suffix", [".ckpt", ".json"])
@pytest.mark.parametrize(
    "prior",
    [
        Trainable(0.2),
        ScaleMixture([1, 9], nonnegative=True, scale=np.arange(1, 17)).rescaled(0.1),
        Ternary(),
        Discrete([0, 1j]),
        Minimal(0.1).rescaled(2),
        Minimal(np.float32(1)),
    ],
)
def test_a_saved_network_gives_the_same_output(prior, suffix, tmp_path):
    A, y, _, noise_var, _ = problem(2, N=16, M=10, s=2)
    net = UnfoldedVAMP(prior, 2, damping=["oLE", "cNLE"], equalize=True)
    for weight in net.parameters():
        weight.data -= 0.1
    save_checkpoint(net, tmp_path / f"net{suffix}")
    again = load_checkpoint(tmp_path / f"net{suffix}")
    assert type(again.prior) is type(prior)
    with torch.no_grad():
        outputs = [
            run_eager(each, Inputs(A, y, prior.is_complex), noise_var) for each in (again, net)
        ]
    assert_same(*outputs, atol=1e-5, rtol=1e-5)


def test_a_module_that_a_file_cannot_rebuild_gets_its_weights_back(tmp_path):
    net = UnfoldedVAMP(Wrapping(nn.Linear(1, 1)))
    save_checkpoint(net, tmp_path / "net.ckpt")
    with pytest.raises(InputError, match="which fills in"):
        load_checkpoint(tmp_path / "net.ckpt")
    again = load_checkpoint(tmp_path / "net.ckpt", Wrapping(nn.Linear(1, 1)))
    assert torch.equal(again.prior.layer.weight, net.prior.layer.weight)


def test_a_namesake_does_not_take_over(tmp_path):
    python(
        "import unfolded_vamp as uv\n"
        "class BernoulliGaussian(uv.BernoulliGaussian): pass\n"
        "assert type(uv.load_pretrained('paper').prior) is uv.BernoulliGaussian\n"
        "uv.save_checkpoint(uv.UnfoldedVAMP(BernoulliGaussian(0.1)), 'own.ckpt')\n"
        "assert type(uv.load_checkpoint('own.ckpt').prior) is BernoulliGaussian\n",
        cwd=tmp_path,
    )
    with pytest.raises(InputError, match="import the module"):
        load_checkpoint(tmp_path / "own.ckpt")


def test_a_module_is_trained_stored_and_evaluated_from_the_command_line(tmp_path):
    prior = "model.prior={_target_:tests.own_priors.Trainable,rho:0.6}"
    command("train", *TINY, prior, "training.lr=0.5", f"output_dir={tmp_path / 'run'}")
    best = tmp_path / "run/checkpoints/best.ckpt"
    assert load_checkpoint(best).prior.odds.sigmoid() < 0.55
    command("evaluate", f"ckpt={best}", "problems=60", f"output_dir={tmp_path / 'again'}")
    assert rows(tmp_path / "again")["learned"]["nmse"] == rows(tmp_path / "run")["learned"]["nmse"]


def test_a_saved_network_is_evaluated_with_its_own_prior(tmp_path):
    scores = []
    for name, rho in (("fit", 0.05), ("unfit", 0.9)):
        path = tmp_path / f"{name}.ckpt"
        save_checkpoint(UnfoldedVAMP(BernoulliGaussian(rho), 5), path)
        sizes = (*QUICK, "problems=20", "evaluation.individual_problems=0")
        command("evaluate", f"ckpt={path}", *sizes, f"output_dir={tmp_path / name}")
        scores.append(rows(tmp_path / name)["learned"]["nmse"])
    assert 2 * scores[0] < scores[1]
    assert "no run" in refusal("train", f"resume={path}")


def test_saving_replaces_only_a_saved_network(tmp_path):
    path = tmp_path / "net.json"
    path.write_text('{"results": 1}')
    with pytest.raises(InputError, match="overwrite=True"):
        save_checkpoint(load_pretrained(), path)
    assert json.loads(path.read_text()) == {"results": 1}
    save_checkpoint(load_pretrained(), path, overwrite=True)
    save_checkpoint(load_pretrained("fast"), path)
    assert load_checkpoint(path).equalize
    with pytest.raises(TypeError, match="prior must be a Prior"):
        load_checkpoint(path, prior=0.05)
