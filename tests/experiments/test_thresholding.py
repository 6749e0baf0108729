"""The baselines of the learned-ISTA benchmark, and its command."""

import json

import pytest
import torch

from tests.helpers import command, flat
from unfolded_vamp import UnfoldedVAMP
from unfolded_vamp.experiments.baselines.thresholding import Alista, Amp, Fista, Lista


@torch.no_grad()
def test_amp_reaches_minus_35_db_in_about_25_iterations():
    A, y, x, noise_var, prior = flat(200, N=500, M=250, s=50, snr_db=40, exact_support=False)
    net = UnfoldedVAMP(prior, Amp.stack(A, 25))
    error = (net(A.float(), y.float(), noise_var).mean - x).square().sum() / x.square().sum()
    assert 10 * error.log10() == pytest.approx(-35, abs=1.5)


def test_fista_ends_at_the_optimum_of_the_lasso():
    A, y, _, noise_var, prior = flat(3, N=30, M=20, s=3)
    with torch.no_grad():
        x = UnfoldedVAMP(prior, Fista.stack(A, 500, weight=0.05)).double()(A, y, noise_var).mean
    correlations = (y - x @ A.T) @ A
    torch.testing.assert_close(correlations[x != 0], 0.05 * x[x != 0].sign(), rtol=0, atol=1e-4)
    assert correlations.abs().max() < 0.0501


def test_the_matrices_of_lista_and_alista():
    A = flat(N=30, M=20, s=3)[0].float()
    lista = UnfoldedVAMP(flat()[4], Lista.stack(A, 5))
    assert sum(each.numel() for each in lista.parameters() if each.requires_grad) == 600 + 900 + 5
    W = Alista.stack(A, 1)[0].W
    torch.testing.assert_close((W * A).sum(0), torch.ones(30))
    gradient = A @ A.T @ W  # at the optimum, it is parallel to the constraint's in each column
    torch.testing.assert_close(torch.cosine_similarity(gradient, A, 0), torch.ones(30))


@pytest.mark.draws
def test_the_command_trains_and_draws_every_method(tmp_path):
    small = ["data.N=60", "data.M=30", "data.s=4", "problems=100", "evaluation.tuning_problems=10"]
    study = ["study.layers=4", "study.steps=6", "study.lista_steps=6"]
    study += ["~study.cases", "+study.cases={easy:{}}", "trainer.enable_progress_bar=false"]
    command("evaluate", "experiment=learned_ista", *small, *study, f"output_dir={tmp_path}")
    rows = {row["name"]: row for row in json.loads((tmp_path / "results.json").read_text())["rows"]}
    assert [row["parameters"] for row in rows.values()] == [1, 1, 5404, 8, 0, 2, 8]
    assert rows["learned VAMP"]["db"] < rows["ALISTA"]["db"] < rows["FISTA"]["db"] < 0
    assert rows["learned VAMP"]["layers_to_match"] < 4
    assert (tmp_path / "figures" / "learned_ista.png").exists()
