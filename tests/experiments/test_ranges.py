"""Training over a range of problems, and the table of variations."""

import csv
import io
import json
import math

import pytest
import torch
from lightning import Trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.helpers import DATA, TINY, command, decibels, flat, problem, refusal
from unfolded_vamp import BernoulliGaussian, UnfoldedVAMP, load_checkpoint, load_pretrained
from unfolded_vamp.core import progress
from unfolded_vamp.experiments.sparse.ranges import ProblemRange, RangeSettings
from unfolded_vamp.experiments.sparse.settings import DataSettings
from unfolded_vamp.experiments.sparse.source import ProblemSource
from unfolded_vamp.training import ProblemDataModule, VAMPModule
from unfolded_vamp.training.objective import clipped_schedule

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_vamp.RecoveryWarning")


def drawn(source, count=200, prior=None, **settings):
    problems = ProblemRange(source, RangeSettings(**settings), prior or source.prior)
    return [problems.varied("train", index) for index in range(count)]


def test_the_default_range_reaches_what_it_states():
    sources = drawn(ProblemSource(DataSettings()))
    snrs = [each.snr_db for each in sources]
    assert -0.4 < min(snrs) < 3 and 0.1 < snrs.count(math.inf) / len(snrs) < 0.3
    assert 0.22 < max(each.data.s for each in sources) / 258 <= 0.252
    assert 1.3 < max(each.data.M for each in sources) / 258 <= 1.5
    assert all(each.data.s <= each.data.M / 2 + 1 for each in sources)
    assert min(each.data.power_profile for each in sources) < 0.03
    assert max(each.data.condition_number or 1 for each in sources) > 100


def test_the_share_of_varied_steps_is_the_configured_one():
    source = ProblemSource(DataSettings())
    for share in (0, 0.3, 1):
        problems = ProblemRange(source, RangeSettings(share), source.prior)
        assert sum(map(problems.varies, range(100))) == round(100 * share)


def test_what_the_user_has_fixed_does_not_vary():
    A, _, x, *_ = flat(40, N=40, M=20, s=3)
    data = DataSettings(N=40, M=20, s=3)
    with_matrix = drawn(ProblemSource(data, 0, A.float()), 20)
    assert all(each.matrix.equal(A.float()) for each in with_matrix)
    assert len({each.data.s for each in with_matrix}) > 3
    for sources in (
        drawn(ProblemSource(data, 0, A.float(), x.float()), 20),
        drawn(ProblemSource(data, 0, A.float()), 20, BernoulliGaussian(0.5)),
    ):
        assert {each.data.s for each in sources} == {3}
        assert len({each.noise_var for each in sources}) > 10


@pytest.mark.parametrize(
    ("key", "others"),
    [
        ("range.share=1.5", []),
        ("range.snr_db=[30,10]", []),
        ("range.snr_db=[]", []),
        ("range.sparsity=[0.1,0.8]", ["range.sampling=null"]),
        ("range.sampling=[0.01,0.02]", []),
        ("range.sampling=[1,1e9]", []),
        ("range.sampling=[0.3,1]", ["data.matrix_seed=0"]),
        ("range.condition_number=many", []),
    ],
)
def test_an_impossible_range_names_its_key_before_anything_runs(tmp_path, key, others):
    assert key.split("=")[0] in refusal("train", *TINY, key, *others, f"output_dir={tmp_path}/run")
    assert not (tmp_path / "run").exists()


def test_a_network_trained_over_a_range_beats_one_trained_at_a_point_on_clean_data():
    size = {"N": 100, "M": 50, "s": 3}
    A, y, x, _, prior = problem(300, noise_var=0.0, **size)
    errors = []
    for varied in (None, {"share": 0.5}):
        net = UnfoldedVAMP(prior, 10, equalize=False)
        data = ProblemDataModule(batch_size=32, noise_var=0.1, range=varied, **size)
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = Trainer(max_steps=100, limit_val_batches=0, enable_model_summary=False, **quiet)
        trainer.fit(VAMPModule(net, decay_steps=100), data)
        errors.append(decibels(net.double()(A, y, 0.0).mean.detach(), x))
    assert errors[1] < errors[0] - 3


def test_one_signal_cannot_rule_the_gradient():
    net = UnfoldedVAMP(BernoulliGaussian(0.1), 2, d=0.5, e=1.0)
    weights = torch.tensor([1e-3, 1e6, torch.nan]).view(3, 1)
    (clipped_schedule(net, 1, 3)[1, 0, 0] * weights).sum().backward()
    assert net.layers[0].shift.grad.tolist() == pytest.approx([0, 0.051])


def test_learned_fractions_stay_within_the_bound(tmp_path):
    settings = ["training.lr=50", "training.e_bound=1.5", "model.d=0.5", "model.e=[1,1,3]"]
    command("train", *TINY, *settings, f"output_dir={tmp_path}")
    e = load_checkpoint(tmp_path / "checkpoints/last.ckpt").e
    assert (e >= 1 / 1.5 - 1e-6).all() and (e <= torch.tensor([1.5, 1.5, 3]) + 1e-6).all()
    assert (e[:2] != 1).all()


def test_a_run_shows_the_range_and_ends_with_the_variations(tmp_path, capsys):
    command("train", *TINY, "evaluation.variation_problems=8", f"output_dir={tmp_path}")
    out = capsys.readouterr().out
    assert out.index("average_cNLE") < out.index("no noise") < out.index("learning for each layer")
    rows = list(csv.DictReader(io.StringIO((tmp_path / "variations.csv").read_text())))
    for row in rows:
        lead = float(row["range_pair_db"]) - float(row["learned_db"])
        assert float(row["range_pair_lead_db"]) == pytest.approx(lead, abs=1e-6)
    assert len(rows) == 12
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert [event.step for event in events.Scalars("validation/range_db")] == [0, 4, 8, 12]
    assert json.loads((tmp_path / "network.json").read_text())["range"]["snr_db"][1] is None


@pytest.mark.draws
def test_the_error_of_an_older_checkpoint_is_drawn_over_noise_and_sparsity(tmp_path):
    settings = ["problems=2", "evaluation.individual_problems=0", "evaluation.tuning_problems=2"]
    command("evaluate", f"ckpt={DATA}/format3.ckpt", *settings, f"output_dir={tmp_path}")
    assert (tmp_path / "figures/range.png").stat().st_size > 10_000


@pytest.mark.parametrize("name", ["paper", "robust"])
@torch.no_grad()
def test_the_shipped_weights_hold_away_from_the_papers_problem(name):
    net = load_pretrained(name)
    assert net.e.min() >= 0.2 - 1e-6 and net.e.max() <= 5
    for settings, most in [
        ({"noise_var": 0.0}, -60),
        ({"s": 45, "noise_var": 1e-4}, -28),
        ({"N": 120, "M": 72, "s": 25, "noise_var": 3e-3}, -14),
    ]:
        A, y, x, noise_var, net.prior = problem(64, **settings)
        assert decibels(net.double()(A, y, noise_var).mean, x) < most


def test_a_log_gets_a_line_every_ten_seconds(monkeypatch, capsys):
    now = iter(range(1000, 2000))
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(now)}))
    monkeypatch.setattr(progress._Lines, "printed_at", -math.inf)
    for _ in progress.progress_bar(range(40), "work", mininterval=0, miniters=1):
        pass
    err = capsys.readouterr().err
    assert 3 <= err.count("work") == err.count("\n") <= 5 and "\r" not in err
