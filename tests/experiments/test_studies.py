import itertools

import numpy as np
import pytest
import torch

from tests.helpers import problem
from unfolded_vamp import BernoulliGaussian, UnfoldedVAMP, load_pretrained
from unfolded_vamp.experiments.baselines.gibbs import UNMIXED, posterior_mean
from unfolded_vamp.experiments.evaluation import Method
from unfolded_vamp.experiments.report import EvaluationSettings
from unfolded_vamp.experiments.scores import as_text, mean_and_stderr, nmse, paired, summarise
from unfolded_vamp.experiments.sparse import networks, paper
from unfolded_vamp.experiments.sparse.runner import Runner
from unfolded_vamp.experiments.sparse.settings import DataSettings
from unfolded_vamp.experiments.sparse.source import ProblemSource
from unfolded_vamp.experiments.sparse.study import Evaluation

SMALL = ProblemSource(DataSettings(N=40, M=20, s=3))


def by_enumeration(A, y, noise_var, prior):
    (M, N), h = A.shape, 1 if np.iscomplexobj(A) else 0.5
    logs, means = [], []
    for support in map(np.array, itertools.product([0, 1], repeat=N)):
        C = prior.variance * (A * support) @ A.conj().T + noise_var * np.eye(M)
        solved = np.linalg.solve(C, y)
        odds = support.sum() * np.log(prior.rho / (1 - prior.rho))
        logs.append(odds - h * (np.linalg.slogdet(C)[1] + (y.conj() @ solved).real))
        means.append(prior.variance * support * (A.conj().T @ solved))
    weights = np.exp(logs - np.max(logs))
    return weights @ np.array(means) / weights.sum()


@pytest.mark.parametrize("is_complex", [False, True])
def test_gibbs_matches_exact_enumeration(is_complex):
    A, y, _, noise_var, _ = problem(3, N=10, M=6, s=2, noise_var=0.1, complex=is_complex)
    prior, generator = BernoulliGaussian(0.2, 1.5), torch.Generator().manual_seed(0)
    sampled = posterior_mean(A[None], y[None], noise_var, prior, generator, chains=64, jumps=1200)
    exact = [by_enumeration(A.numpy(), each, noise_var, prior) for each in y.numpy()]
    np.testing.assert_allclose(sampled.mean[0], exact, atol=0.015)
    assert sampled.disagreement.max() < UNMIXED


def test_gibbs_notices_chains_that_do_not_mix():
    A, y, _, noise_var, prior = problem(8, N=100, M=30, s=8, noise_var=1e-6, correlation=0.95)
    generator = torch.Generator().manual_seed(0)
    sampled = posterior_mean(A[None], y[None], noise_var, prior, generator, jumps=40)
    assert sampled.disagreement.median() > UNMIXED


def test_the_shipped_weights_and_the_baselines_rank_as_published():
    source = ProblemSource(DataSettings())
    names = ["gibbs", "told_support", "omp", "lasso"]
    settings = EvaluationSettings(100, 0, yardsticks=names, gibbs_problems=30, tuning_problems=12)
    evaluation = Evaluation(source, load_pretrained("paper"), settings)
    measured = evaluation.measure_baselines() | evaluation.measure(
        {"fast": load_pretrained("fast")}
    )
    ratio = {name: 1 + paired(measured["fast"][1], measured[name][1])["relative"] for name in names}
    assert ratio["gibbs"] == pytest.approx(1, abs=0.04) and measured["gibbs"][0]["unmixed"] == 0
    assert ratio["told_support"] > 2 and ratio["omp"] < 0.9 and ratio["lasso"] < 0.9
    assert len(load_pretrained("fast").layers) <= 6


def test_the_papers_row_and_the_gains_over_it():
    source = ProblemSource(DataSettings())
    fixed = networks.paper_network(source.prior, "average", "cNLE")
    nets = [fixed, load_pretrained("paper"), networks.equalized_network(source.prior)]
    drawn = source.draw("test", 0, 100, 100)
    A = fixed.prepare(drawn.A)
    with torch.no_grad():
        means = [net(A, drawn.y, drawn.noise_var).mean for net in nets]
    fixed, learned, equalized = (float(nmse(mean, drawn.x, 12).mean()) for mean in means)
    assert fixed == pytest.approx(paper.TABLE["average", "cNLE"].nmse, rel=0.04)
    assert learned < 0.98 * fixed and equalized < 0.89 * fixed


def test_pairs_in_one_batch_score_as_networks_of_their_own():
    net, pairs = UnfoldedVAMP(SMALL.prior, 4), [(0.4, 0.7), (1.0, 2.0)]
    methods = {str(pair): networks.final_score(networks.with_pair(net, pair)) for pair in pairs}
    for source in (SMALL, SMALL.changed(matrix_seed=1)):
        scores = Runner().score(
            source, "test", 70, methods | {"both": networks.score_per_pair(net, pairs)}
        )
        apart = [scores[str(pair)].values[0] for pair in pairs]
        np.testing.assert_allclose(scores["both"].values, apart, rtol=1e-2)


def test_scores_do_not_depend_on_threads_or_on_the_number_of_problems():
    methods = {"net": networks.final_score(UnfoldedVAMP(SMALL.prior, 4))}
    one = Runner().score(SMALL, "test", 100, methods)["net"].values
    three = Runner(threads=3).score(SMALL, "test", 230, methods)["net"].values
    assert three.shape == (1, 230) and np.array_equal(one, three[:, :100])


def test_finished_blocks_are_not_scored_again(tmp_path):
    seen, failing = [], {3}

    def score(block):
        if block.number in failing:
            raise KeyboardInterrupt
        seen.append(block.number)
        return block.batch.y[None, ..., 0]

    def run(folder, identity="same"):
        seen.clear()
        return (
            Runner(folder)
            .score(SMALL, "test", 240, {"m": Method(score, identity=identity)})["m"]
            .values
        )

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path)
    failing.clear()
    resumed = run(tmp_path)
    assert seen == [3, 4] and np.array_equal(resumed, run(None))
    assert np.array_equal(run(tmp_path), resumed) and not seen
    next(tmp_path.glob("*.npz")).write_bytes(b"PK\3\4 damaged")
    assert np.array_equal(run(tmp_path), resumed) and len(seen) == 5
    assert np.array_equal(run(tmp_path, "other"), resumed) and len(seen) == 5


def test_the_search_closes_in_on_a_minimum_using_validation_problems(monkeypatch):
    def bowl(network, pairs):
        heights = torch.tensor([(d - 0.53) ** 2 + (e - 2.9) ** 2 for d, e in pairs])
        return Method(
            lambda block: heights[:, None, None].expand(-1, block.batch.size, 1), identity=pairs
        )

    streams, draw = set(), ProblemSource.draw
    monkeypatch.setattr(networks, "score_per_pair", bowl)
    monkeypatch.setattr(
        ProblemSource, "draw", lambda s, name, *r: streams.add(name) or draw(s, name, *r)
    )
    found = networks.search(Runner(), SMALL, {"net": UnfoldedVAMP(SMALL.prior)}, 4)["net"]
    assert networks.best_pair(found) == pytest.approx((0.53, 2.9), abs=0.02)
    assert streams == {"validation"}


def test_precisions_turn_negative_less_often_as_e_grows():
    net = UnfoldedVAMP(SMALL.prior, 10, "individual", "none")
    method = networks.negative_share(net, [(1, 1), (1, 3.5)])
    low, high = Runner().score(SMALL, "test", 50, {"m": method})["m"].values.mean(1)
    assert high < low < 0.5


def test_statistics():
    row = summarise("a", np.array([1.0, 2, 3]) / 100, 10)
    assert (row["nmse"], row["stderr"]) == pytest.approx((0.02, 0.01 / 3**0.5))
    assert row["db"] == pytest.approx(10 * np.log10(0.2))
    comparison = paired(np.array([0.9, 9, 90, 5]), np.array([1.0, 10, 100]))
    assert (comparison["relative"], comparison["relative_stderr"]) == pytest.approx((-0.1, 0))
    assert comparison["difference"] == pytest.approx(-3.7)


def test_a_row_with_nan_is_reported_as_diverged():
    row = summarise("a", np.array([0.01, np.nan]), 10)
    assert row["nmse"] is None and row["failed"] == 1
    assert "diverged" in as_text([row], {"NMSE": ("nmse", "g")})


def test_problems_that_share_a_matrix_count_as_one_in_the_standard_error():
    values = np.random.default_rng(0).random(50)
    assert mean_and_stderr(values.repeat(4), 4) == pytest.approx(mean_and_stderr(values))
    assert mean_and_stderr(values)[1] == pytest.approx(values.std(ddof=1) / 50**0.5)
