import pytest
import torch
import yaml

from tests.helpers import ROOT, flat
from unfolded_vamp.experiments.random import stream_generator
from unfolded_vamp.experiments.scores import nmse
from unfolded_vamp.experiments.sparse.settings import DataSettings
from unfolded_vamp.experiments.sparse.source import ProblemSource

SMALL = DataSettings(N=20, M=10, s=2)


def test_reference_experiment():
    A, y, x, noise_var = ProblemSource(DataSettings()).draw("test", 0, 400, 1).arrays
    assert torch.linalg.cond(A).mean().item() == pytest.approx(6.33, abs=0.04)
    torch.testing.assert_close(A.square().sum((1, 2)), torch.full((400,), 258.0))
    assert ((x != 0).sum(-1) == 12).all()
    assert noise_var == 10**-1.7 == pytest.approx((y - x @ A.mT).var().item(), rel=0.02)


def test_the_reference_config_is_the_papers_experiment():
    keys = yaml.safe_load((ROOT / "conf/data/reference.yaml").read_text())
    settings = DataSettings(**{key: keys[key] for key in vars(SMALL)})
    assert settings.is_papers and not DataSettings(s=13).is_papers


def test_a_batch_follows_from_seed_stream_index_and_rank():
    def draw(seed=0, stream="train", index=0, rank=0):
        return tuple(
            ProblemSource(SMALL, seed).draw(stream, index, 1, 1, rank).y.flatten().tolist()
        )

    others = [
        draw(seed=1),
        draw(stream="validation"),
        draw(stream="test"),
        draw(index=1),
        draw(rank=1),
    ]
    assert draw() == draw() and len({draw(), draw(seed=2**32), *others}) == 7


def test_generators_are_uniform_and_unrelated():
    draws = torch.stack(
        [torch.rand(1000, generator=stream_generator(0, "train", k)) for k in range(100)]
    )
    assert draws.mean() == pytest.approx(0.5, abs=0.005)
    assert (torch.corrcoef(draws) - torch.eye(100)).abs().max() < 0.17


def test_matrix_families():
    A = flat(correlation=0.9, M=2000, N=20, s=2)[0]
    assert torch.corrcoef(A.T)[3, 4:6].tolist() == pytest.approx([0.9, 0.81], abs=0.02)
    assert torch.linalg.cond(flat(condition_number=100)[0]) == pytest.approx(100, rel=1e-3)
    A = flat(mean=3)[0]
    assert A.mean() / A.std() == pytest.approx(3, abs=0.05)
    assert len(flat(entries="binary")[0].unique()) == 2


def test_the_benchmark_has_one_matrix_and_its_snr():
    data = DataSettings(
        500, 250, 50, False, noise_var=None, snr_db=40, power_profile=1, matrix_seed=0
    )
    drawn, other = (ProblemSource(data).draw(s, 0, 5, 100) for s in ("test", "train"))
    A, y, x, _ = drawn.arrays
    assert torch.equal(A, other.A) and (x != 0).sum(-1).float().std() > 5
    assert (x @ A.mT).var() / (y - x @ A.mT).var() == pytest.approx(1e4, rel=0.05)


def test_example_signals_are_split_among_the_streams():
    source = ProblemSource(SMALL, 0, torch.randn(10, 20), torch.eye(20))
    seen = [
        set(source.draw(stream, 0, 1, 500).x.argmax(-1).flatten().tolist())
        for stream in ("train", "validation", "test")
    ]
    assert sum(map(len, seen)) == len(set.union(*seen)) == 20


def test_score_keeps_the_largest_entries():
    x, estimate = torch.tensor([2.0, 0, 0, 0]), torch.tensor([1.0, -0.5, 0, 0])
    assert nmse(estimate, x, 1) == 1 / 4 / 4 and nmse(estimate, x, None) == 1.25 / 4 / 4


@pytest.mark.parametrize("top_s", [None, 1])
def test_score_does_not_hide_entries_that_are_not_finite(top_s):
    estimate = torch.tensor([[torch.nan, 1, torch.nan], [torch.inf, 1, -torch.inf]])
    assert not nmse(estimate, torch.ones(3), top_s).isfinite().any()
