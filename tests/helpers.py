import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from unfolded_vamp.cli.main import main
from unfolded_vamp.experiments.baselines.linear import oracle_estimate
from unfolded_vamp.experiments.sparse.settings import DataSettings
from unfolded_vamp.experiments.sparse.source import ProblemSource

ROOT = Path(__file__).parents[1]
DATA = Path(__file__).with_name("data")
SMALL = ["data.N=40", "data.M=20", "data.s=3"]
QUICK = ["problems=60", "evaluation.individual_problems=4", "trainer.enable_progress_bar=false"]
QUICK += ["evaluation.variation_problems=0", "evaluation.recover_problems=0"]
SHORT = ["model.layers=3", "trainer.max_steps=12", "trainer.val_check_interval=4"]
SHORT += ["trainer.log_every_n_steps=1", "training.signals=16", "training.validation_problems=64"]
TINY = SMALL + QUICK + SHORT
# Code for a process's peak memory in kB. `getrusage` would count that of its parent too.
PEAK = "open('/proc/self/status').read().split('VmHWM:')[1].split()[0]"


def command(*arguments):
    """Run a command in this process."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        main([str(argument) for argument in arguments])
    finally:
        signal.signal(signal.SIGTERM, handler)


def refusal(*arguments):
    """The one line with which a command refuses."""
    with pytest.raises(SystemExit) as stop:
        command(*arguments)
    message = stop.value.code
    assert isinstance(message, str) and message.startswith("error: ") and "\n" not in message
    return message


def python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def rows(folder):
    return {row["name"]: row for row in json.loads((folder / "results.json").read_text())["rows"]}


def scores(folder):
    return {name: (row["nmse"], row["stderr"]) for name, row in rows(folder).items()}


def problem(signals=1, seed=0, **settings):
    """A (M, N), y (S, M) and x (S, N) in double precision, the noise variance, and the prior."""
    source = ProblemSource(DataSettings(**settings), seed)
    drawn = source.draw("test", 0, 1, signals)
    A, y, x = (
        part[0].to(torch.promote_types(part.dtype, torch.float64)) for part in drawn.arrays[:3]
    )
    return A, y, x, drawn.noise_var, source.prior


def flat(signals=1, seed=0, **settings):
    """A problem without power profile, at 30 dB."""
    return problem(
        signals, seed, **{"noise_var": None, "snr_db": 30, "power_profile": 1} | settings
    )


def decibels(estimate, x):
    estimate, x = np.asarray(estimate), np.asarray(x)
    return 10 * np.log10(np.mean((abs(estimate - x) ** 2).sum(-1) / (abs(x) ** 2).sum(-1)) + 1e-300)


def oracle_db(A, y, x, noise_var):
    return decibels(oracle_estimate(A[None], y[None], noise_var, x[None], 1.0)[0], x)


def beam_grid():
    """Sixteen random combinations of 24 antennas, on a threefold grid of beams."""
    beams = torch.exp(2j * torch.pi * torch.outer(torch.arange(24), torch.arange(72)) / 72)
    shifters = torch.randn(16, 24, dtype=beams.dtype, generator=torch.Generator().manual_seed(0))
    return shifters.sgn() @ beams / 384**0.5


def on_matrix(A, s, snr_db, count, snapshots=None):
    """Signals with s non-zeros, their measurements and the noise. `snapshots` adds an axis."""
    M, N = A.shape
    x = torch.randn(count, snapshots or 1, N, dtype=A.dtype)
    x = x * (torch.rand(count, 1, N).argsort(-1) < s)
    x = x if snapshots else x[:, 0]
    noise_var = float(A.abs().square().mean()) * s / 10 ** (snr_db / 10)
    return x, x @ A.T + noise_var**0.5 * torch.randn(*x.shape[:-1], M, dtype=A.dtype), noise_var


def assert_same(found, expected, **tolerances):
    """For two estimates."""
    torch.testing.assert_close(found.posterior, expected.posterior, **tolerances)
