"""One problem, as people's tools save it."""

import csv
import gzip
import shutil
import warnings
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import torch

from tests.helpers import DATA, command, decibels, refusal
from unfolded_vamp import RecoveryWarning, recover
from unfolded_vamp.cli.recover_flags import parse
from unfolded_vamp.cli.recover_inputs import read_inputs
from unfolded_vamp.files import formats
from unfolded_vamp.files.arrays import ArrayFile

TABLES = DATA / "tables"
A, Y, X = (np.loadtxt(TABLES / f"{name}.csv", delimiter=",") for name in "Ayx")
GENES = [f"gene{k}" for k in range(20)]
FRAME = pd.DataFrame(A, columns=GENES)
SHUFFLED = np.random.default_rng(0).permutation(40)[:14]
DATES = pd.date_range("2026-03-02 08:00", periods=14, freq="D")
RISING = np.cumsum(np.arange(14) % 3 + 0.25)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    shutil.copytree(TABLES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def read(line):
    return read_inputs(parse(line.split()))


def assert_read(line, y=Y):
    inputs = read(line)
    matrix = inputs.A.toarray() if scipy.sparse.issparse(inputs.A) else inputs.A
    np.testing.assert_allclose(matrix, A, atol=1e-6)
    np.testing.assert_allclose(inputs.y.signals.squeeze(), y, atol=1e-6)
    return inputs


@pytest.mark.parametrize(
    "line",
    [
        "A_filtered_index.csv y.csv",
        "A_id_column.csv y.csv",
        "A.csv y_with_time.csv",
        "A.csv y_real_imag.csv",
        "A_wavelength_header.csv y.csv --header yes",
        "A_elements.csv y.csv",
        "A.csv y_with_dates.tsv",
        "A_true_false.csv y_pools.csv",
        "A.mtx y.csv",
        "A.csv.gz y.csv",
        "A.xlsx y.csv",
        "octave_default.mat",
        "with_string.mat",
        "struct.mat",
        "problem.pt",
        "square.h5",
    ],
)
def test_the_sixteen_cases(line, capsys):
    command("recover", *line.split(), "-o", "x.npy")
    expected = X + (np.eye(20)[[3, 11]].T @ [1j, 1.5 - 1.5j] if "real_imag" in line else 0)
    np.testing.assert_allclose(np.load("x.npy").ravel(), expected, atol=0.01)
    assert capsys.readouterr().out.count("read  ") >= 2


LABELS = [
    ("", SHUFFLED),
    ("Unnamed: 0", SHUFFLED),
    ("ID", SHUFFLED),
    ("SampleID", SHUFFLED + 1000),
    ("Sample No.", SHUFFLED),
    ("patient_id", np.arange(14) // 2),
    ("id", [f"{k}" if k % 2 else f"S{k}" for k in range(14)]),
    ("Time (s)", RISING),
    ("TIME_ms", RISING),
    ("t [ms]", RISING),
    ("Wavelength/nm", 900 - RISING),
    ("freq_Hz", RISING),
    ("date", DATES.strftime("%Y%m%d")),
    ("when", DATES.strftime("%d.%m.%Y %H:%M")),
    ("when", DATES.strftime("%b %d, %Y")),
    ("when", DATES.strftime("%m/%d/%y %I:%M %p")),
    ("site", [f"Plot {k} a" for k in range(14)]),
]


@pytest.mark.parametrize("dialect", [{}, {"sep": "\t"}, {"sep": ";", "decimal": ","}], ids=str)
@pytest.mark.parametrize(("name", "values"), LABELS, ids=[name for name, _ in LABELS])
def test_labels_are_set_aside(name, values, dialect):
    FRAME.set_index(pd.Index(values, name=name)).to_csv("a", **dialect)
    pd.DataFrame({name: values, "signal": Y}).to_csv("b", index=False, **dialect)
    inputs = assert_read("a b")
    assert inputs.names == GENES and not inputs.warnings
    assert all("set aside the column" in line for line in inputs.lines)


def test_several_columns_of_labels_and_an_instruments_preamble():
    FRAME.assign(day=DATES, note="ok", row_id=SHUFFLED).reset_index().to_csv("a")
    rows = "".join(f"{t},{value}\n" for t, value in zip(RISING, Y, strict=True))
    Path("b").write_text("Model,DSO 9\nRate,1000\nPoints,14\n\nTime,Ch1\ns,V\n" + rows)
    assert assert_read("a b").names == GENES


def test_a_table_as_r_writes_it():
    lines = [" ".join(f'"{name}"' for name in GENES)]
    lines += [" ".join([f'"{k}"', *map(str, row)]) for k, row in zip(SHUFFLED, A, strict=True)]
    Path("a").write_text("\n".join(lines))
    assert assert_read("a y.csv").names == GENES


def test_data_with_telling_names_stays_data():
    names = ["t", "refractive_index", "time_spent", "i", "q", "Re", "No", *GENES[7:]]
    FRAME.set_axis(names, axis=1).to_csv("a", index=False)
    assert assert_read("a y.csv").names == names
    powers = RISING[:, None] ** np.arange(1, 6)
    np.savetxt("a", powers)
    assert np.array_equal(read("a y.csv").A, powers)


def test_an_axis_without_a_name():
    np.savetxt("b", np.c_[RISING, Y])
    assert_read("A.csv b")
    assert read("A.csv b --index no").y.signals.shape == (2, 14)
    np.savetxt("b", np.c_[RISING, Y].T)
    assert_read("A.csv b")
    assert_read("A_wavelength_header.csv y.csv")
    np.savetxt("a", np.c_[RISING, A])
    assert "--index yes" in refusal("recover", "a", "y.csv")
    assert_read("a y.csv --index yes")


def test_flags_are_obeyed_without_any_sign():
    np.savetxt("a", np.r_[A[:1], A])
    assert_read("a y.csv --header yes")
    np.savetxt("b", np.c_[Y[::-1], Y])
    assert_read("A.csv b --index y")
    np.savetxt("a", np.c_[Y, A])
    assert_read("a y.csv --index yes")
    assert read("A_id_column.csv y.csv --index no").A.shape == (14, 21)


@pytest.mark.parametrize(
    "names", ["re im", "Re(S21) Im(S21)", "y_real y_imag", "I Q", "yRe yIm", "Real Imaginary"]
)
def test_real_and_imaginary_parts_are_joined(names):
    real, imaginary = names.split()
    pd.DataFrame({"Frequency": RISING, imaginary: 2 * Y, real: Y}).to_csv("b", index=False)
    assert_read("A.csv b", Y + 2j * Y)


def test_what_cannot_be_data_or_a_label_is_refused():
    pd.DataFrame({"mag": abs(Y), "phase": Y}).to_csv("b", index=False)
    assert "magnitude and a phase" in refusal("recover", "A.csv", "b")
    FRAME.assign(gene7=[f"{value} V" for value in A[:, 7]]).to_csv("a", index=False)
    assert "line 2, column 8" in refusal("recover", "a", "y.csv")


def test_row_labels_are_compared():
    FRAME.set_index(SHUFFLED).to_csv("a")
    pd.Series(Y, SHUFFLED).sort_index().to_csv("b")
    assert "another order" in assert_read("a b").warnings[0]
    pd.Series(Y, SHUFFLED + 1).to_csv("b")
    assert "differ: row 1 is" in assert_read("a b").warnings[0]
    with pytest.warns(RecoveryWarning, match="row labels"):
        assert recover(FRAME, pd.Series(Y, SHUFFLED)).names == GENES


def test_columns_and_sheets_by_name():
    with pd.ExcelWriter("book.xlsx") as book:
        FRAME.assign(target=Y).to_excel(book, sheet_name="run 2", startrow=3, startcol=2)
        book.sheets["run 2"]["B1"] = "Results of 2 March"
        pd.DataFrame({"when": DATES, "other": -Y, "value": Y}).to_excel(book, sheet_name="log")
    Path("book.xlsx").rename("book.dat")
    inputs = read_inputs(parse(["book.dat:run 2", "--y-columns", "target"]))
    assert np.allclose(inputs.A, A) and np.allclose(inputs.y.signals, Y) and inputs.names == GENES
    assert_read("A.csv book.dat:log --y-columns value")
    assert_read("A.csv y_with_time.csv:y")
    assert read("A_elements.csv y.csv --columns Mg,Na").A.tolist() == A[:, [1, 0]].tolist()
    assert "run 2, log" in refusal("recover", "book.dat", "y.csv")
    assert "Its columns' names are time, y" in refusal("recover", "A.csv", "y_with_time.csv:z")


def test_names_reach_the_output_and_run_no_formula():
    names = ["=1+1", "+a", "-b", "@c", "d,e", *GENES[5:]]
    FRAME.set_axis(names, axis=1).to_csv("a", index=False)
    command("recover", "a", "y.csv", "-o", "out.csv")
    rows = list(csv.reader(Path("out.csv").read_text().splitlines()))
    assert [row[0] for row in rows[:6]] == ["name", "'=1+1", "'+a", "'-b", "'@c", "d,e"]
    np.testing.assert_allclose(ArrayFile("out.csv").read(["x"], 20), X, atol=0.01)
    command("recover", "a", "y.csv", "-o", "out.npz")
    assert np.load("out.npz")["names"].tolist() == names


def test_containers_by_their_content():
    with zipfile.ZipFile("both.zip", "w") as archive:
        for name in ("A.mtx", "y.csv"):
            archive.write(name, f"data/{name}")
        archive.writestr("readme.txt", "No numbers here.")
    assert scipy.sparse.issparse(assert_read("both.zip").A)
    np.savez("p.npz", A=A, y=Y, unused=np.array([{}]))
    Path("p.csv").write_bytes(gzip.compress(Path("p.npz").read_bytes()))
    assert_read("p.csv")
    np.savetxt("ascii.mat", A, "%16.7e")
    assert_read("ascii.mat y.csv")
    scipy.io.savemat("old.mat", {"A": A, "y": Y}, format="4")
    assert_read("old.mat")
    scipy.io.savemat("deep.mat", {"run": {"set": {"A": A}, "y": Y, "who": "text"}})
    assert_read("deep.mat")
    assert_read("deep.mat:run.set.A deep.mat:run.y")
    with h5py.File("plain.mat", "w") as file:
        file.update({"run/A": A, "run/y": Y, "note": "text"})
    assert_read("plain.mat")
    torch.save({"data": {"A": torch.tensor(A).to_sparse(), "y": torch.tensor(Y)}, "n": 1}, "t.npy")
    assert scipy.sparse.issparse(assert_read("t.npy").A)
    torch.save({"A": warnings.WarningMessage}, "t.pt")
    assert "never loaded" in refusal("recover", "t.pt", "y.csv")


def test_octaves_other_types():
    Path("o.txt").write_text(
        "# name: s\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 2\n"
        "# name: note\n# type: string\n# elements: 1\n# length: 2\nhi\n\n"
        "# name: A\n# type: sparse complex matrix\n# nnz: 1\n# rows: 2\n# columns: 3\n"
        "2 3 (1,-2)\n\n"
        "# name: y\n# type: complex matrix\n# rows: 2\n# columns: 1\n (1,2)\n (3,0)\n"
    )
    inputs = read("o.txt:s.A o.txt")
    assert inputs.A.toarray().tolist() == [[0, 0, 0], [0, 0, 1 - 2j]]
    assert inputs.y.signals.tolist() == [[1 + 2j, 3]]


def test_limits_hold_for_unpacked_sizes(monkeypatch):
    Path("huge.mtx").write_text("%%MatrixMarket matrix array real general\n100000 100000\n1\n")
    assert "past the limit" in refusal("recover", "huge.mtx", "y.csv")
    torch.save({"A": torch.ones(1).expand(10**5, 10**5)}, "huge.pt")
    assert "past the limit" in refusal("recover", "huge.pt", "y.csv")
    monkeypatch.setattr(formats, "MAX_TEXT_BYTES", 1000)
    for name in ("A.csv.gz", "A.xlsx"):
        assert "past the limit" in refusal("recover", name, "y.csv")


def test_a_large_table_is_read_like_a_small_one():
    large = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 5)), columns=list("abcde"))
    large.set_index(pd.date_range("2026", periods=600)).to_csv("a")
    np.testing.assert_array_equal(ArrayFile("a").read(["A"]), large)
    large.loc[500, "c"] = np.nan
    large.to_csv("a")
    assert "line 502, column 4 is empty" in refusal("recover", "a", "y.csv")


def test_gaps_in_y():
    y = np.where(np.isin(np.arange(14), [0, 6, 13]), np.nan, Y)
    pd.Series(y, name="y").to_csv("b", index=False)
    assert "--missing" in refusal("recover", "A.csv", "b")
    assert_read("A.csv b --missing", y)
    pd.DataFrame({"time": RISING, "u": y, "v": Y}).to_csv("b", index=False)
    assert_read("A.csv b --missing", [y, Y])
    command("recover", "A.csv", "b", "--missing", "-o", "x.npy")
    assert decibels(np.load("x.npy").T, X) < -40


def test_the_flags_of_instruments():
    random = np.random.default_rng(0)
    B = random.normal(size=(60, 20))
    y = np.stack([B @ X, -B @ X], 1) + 0.01 * random.normal(size=(60, 2))
    np.savez("p.npz", A=B, y=y + 50 * np.eye(60, 2) + 7, bins=np.digitize(y, [-2, 0, 2]))
    np.savetxt("variances", np.full(60, 1e-4))
    np.savetxt("seen", np.arange(60) < 55)
    flags = "--outliers --intercept --joint --real --noise-var variances --observed seen"
    command("recover", "p.npz", *flags.split(), "-o", "x.npz")
    saved = np.load("x.npz")
    assert decibels(saved["x"].T, [X, -X]) < -50 and np.allclose(saved["intercept"], 7, atol=0.01)
    assert np.array_equal(saved["outlier_probability"] > 0.5, np.eye(60, 2))
    command("recover", "p.npz", "p.npz:bins", "--thresholds=-2,0,2", "-o", "x.npy")
    assert decibels(np.load("x.npy").T, [X, -X]) < -20


def test_an_archive_is_unpacked_once_and_leaves_nothing_behind(tmp_path, monkeypatch, capsys):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    matrix = np.random.default_rng(0).normal(size=(14, 20))
    with zipfile.ZipFile(tmp_path / "problem.zip", "w") as archive:
        for name, values in {"A": matrix, "y": matrix @ X, "x": X}.items():
            with archive.open(f"{name}.csv", "w") as file:
                np.savetxt(file, values, delimiter=",")
    opened = []
    original = zipfile.ZipFile.open
    monkeypatch.setattr(zipfile.ZipFile, "open", lambda *a: opened.append(a[1]) or original(*a))
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    command("recover", tmp_path / "problem.zip")
    assert "against the true x" in capsys.readouterr().out
    assert sorted(opened) == ["A.csv", "x.csv", "y.csv"]
    assert not list(scratch.iterdir())
