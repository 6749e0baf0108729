from pathlib import Path

import numpy as np
import pytest
import scipy.io

from tests.helpers import command, decibels, flat, refusal
from unfolded_vamp import Discrete

A, Y, X = (part.numpy() for part in flat(4, N=40, M=20, s=2)[:3])

pytestmark = pytest.mark.as_user


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("A.csv", A, delimiter=",")
    np.savetxt("y.csv", Y[0])


@pytest.mark.parametrize("pick", [lambda v: v, lambda v: v.T, lambda v: v[:1], lambda v: v[:1].T])
def test_the_output_keeps_the_orientation(pick):
    np.savetxt("y.txt", pick(Y))
    command("recover", "A.csv", "y.txt", "-o", "x.csv")
    np.testing.assert_allclose(np.loadtxt("x.csv", delimiter=",", ndmin=2), pick(X), atol=0.1)


def test_one_file_with_the_truth_is_scored_and_plotted(capsys):
    scipy.io.savemat("my [1], é=2.mat", {"a": 1j * A, "Y": Y.T, "X": -1j * X.T, "note": "text"})
    command("recover", "my [1], é=2.mat", "-o", "out/x.mat", "--plot", "x.png")
    saved, printed = scipy.io.loadmat("out/x.mat"), capsys.readouterr().out
    error = decibels(saved["x"].T, -1j * X)
    assert error < -20 and f"{error:.2f} dB" in printed and "converged   4 of 4" in printed
    assert saved["variance"].shape == (40, 4) and Path("x.png").read_bytes()[1:4] == b"PNG"


def test_a_square_y_needs_its_flag():
    _, y, x, *_ = flat(20, N=40, M=20, s=2)
    np.save("y.npy", y.T)
    assert "--signals-in columns" in refusal("recover", "A.csv", "y.npy")
    command("recover", "A.csv", "y.npy", "--signals-in", "columns", "-o", "x.npy")
    assert decibels(np.load("x.npy").T, x) < -20


def test_given_parameters_are_used():
    command(
        "recover", "A.csv", "y.csv", "-o", "x.npz", "--noise-var=2e-4", "--rho=.1", "--variance=2"
    )
    saved = np.load("x.npz")
    assert [saved[key] for key in ("noise_var", "prior_rho", "prior_variance")] == [2e-4, 0.1, 2]


def test_an_alphabet():
    A, y, x, *_ = flat(4, N=40, M=20, prior=Discrete([-1, 0, 1], [0.05, 0.9, 0.05]))
    np.savez("p.npz", A=A, y=y)
    command("recover", "p.npz", "--alphabet=-1,0,1", "-o", "x.npy")
    assert np.array_equal(np.load("x.npy").round(), x)


def test_no_convergence_is_reported(capsys):
    command("recover", "A.csv", "y.csv", "--noise-var=1e-9", "--alphabet=0,5")
    printed = capsys.readouterr()
    assert (
        "converged   0 of 1" in printed.out
        and "warning: 1 of 1 signals (index 0) did not" in printed.err
    )


def test_nothing_is_overwritten_unasked():
    Path("x.csv").write_text("earlier")
    assert "--overwrite" in refusal("recover", "A.csv", "y.csv", "-o", "x.csv")
    assert "also an input" in refusal("recover", "A.csv", "y.csv", "-o", "y.csv", "--overwrite")
    assert Path("x.csv").read_text() == "earlier"
    command("recover", "A.csv", "y.csv", "-o", "x.csv", "--overwrite")
    assert np.loadtxt("x.csv").shape == (40,)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("A.csv", "second file"),
        ("A.csv z.csv", "no file z.csv"),
        ("A.csv A.csv:B", "no variable B"),
        ("y.csv A.csv --truth y.csv", "true x"),
        ("A.csv y.csv -o x.xlsx", ".npy, .npz, .mat, .csv"),
        ("A.csv y.csv -o A.csv/x.npy", "Cannot write into"),
        ("A.csv y.csv --noise-var -1", "at least 0"),
        ("A.csv y.csv --rho 0.1", "--variance"),
        ("A.csv y.csv --noise 1", "--help"),
        ("A.csv y.csv --model A.csv", "not a checkpoint"),
    ],
)
def test_mistakes(arguments, message):
    assert message in refusal("recover", *arguments.split())


def test_a_shape_mismatch_names_the_file_and_both_sizes():
    np.savetxt("y.csv", Y[0, :19])
    assert "y.csv has the shape (19,), but A needs signals of 20" in refusal(
        "recover", "A.csv", "y.csv"
    )
