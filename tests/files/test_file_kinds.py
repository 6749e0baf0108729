"""Files whose rows, columns or cells must not be dropped or reinterpreted without a word."""

import bz2
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import torch

from tests.helpers import command, refusal

A = np.random.default_rng(0).standard_normal((14, 6)).round(3)
X = np.array([0, 2, 0, 0, -1.5, 0])
Y = A @ X
NAMES = [f"g{k}" for k in range(6)]


@pytest.fixture
def recovered(tmp_path, monkeypatch, capsys):
    """Runs the command beside A.npy and y.npy, checks its x, and gives what it printed."""
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.save("y.npy", Y)

    def run(*arguments, x=X):
        command("recover", *arguments, "--noise-var", 1e-6, "-o", "x.npy", "--overwrite")
        np.testing.assert_allclose(np.load("x.npy").squeeze(), x, atol=0.01)
        printed = "".join(capsys.readouterr())
        assert "14 measurements" in printed
        return printed

    return run


def workbook(rows, change=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(list(row))
    change(book.active)
    book.save("book.xlsx")
    return "book.xlsx"


def rewritten(path, changes):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            for old, new in changes.items():
                text = text.replace(old, new)
            archive.writestr(name, text)
    return path


def test_formulas_need_their_values(recovered):
    rows = [NAMES, [*A[0, :5], f"={A[0, 5]}"], *A[1:]]
    assert "F2 holds a formula" in refusal("recover", workbook(rows), "y.npy")
    empty = ("<v></v>", "<v />", "<v/>")
    as_zero = rewritten(workbook(rows), dict.fromkeys(empty, "<v>0</v>"))  # as XlsxWriter does
    assert "F2 holds a formula" in refusal("recover", as_zero, "y.npy")
    recovered(rewritten(workbook(rows), dict.fromkeys(empty, f"<v>{A[0, 5]}</v>")), "y.npy")


def test_hidden_rows_and_columns_are_read_and_mentioned(recovered):
    def hide(sheet):
        sheet.row_dimensions.group(3, 5, hidden=True)
        sheet.column_dimensions.group("B", "C", hidden=True)

    printed = recovered(workbook([NAMES, *A], hide), "y.npy")
    assert "3 hidden rows" in printed and "2 hidden columns" in printed


def test_merged_numbers_are_no_gaps_and_a_merged_title_is_fine(recovered):
    merged = workbook([["y"], *Y[:, None]], lambda sheet: sheet.merge_cells("A4:A5"))
    assert "merged cells, as in line 5" in refusal("recover", "A.npy", merged, "--missing")
    recovered(workbook([["Run"], NAMES, *A], lambda sheet: sheet.merge_cells("A1:F1")), "y.npy")


@pytest.mark.parametrize("sign", ["#", "%", "//"])
@pytest.mark.parametrize("every", [1, 4])
def test_labels_with_a_comment_sign_are_rows(recovered, sign, every):
    labels = [f"{sign}s{k}" if k % every == 0 else f"s{k}" for k in range(14)]
    pd.DataFrame(A, labels, NAMES).assign(y=Y).to_csv("t.csv")
    assert "as data" in recovered("t.csv", "--y-columns", "y")


def test_a_row_that_is_commented_out_is_mentioned(recovered):
    rows = [",".join(map(str, row)) for row in A]
    Path("t.csv").write_text("\n".join(["# made today", *rows[:3], f"# {rows[0]}", *rows[3:]]))
    assert "set aside line 5" in recovered("t.csv", "y.npy")


@pytest.mark.parametrize(("delimiter", "sign"), [(",", "# "), (" ", "# "), ("\t", "%"), (";", "#")])
def test_a_header_behind_a_comment_sign_names_the_columns(recovered, delimiter, sign):
    header = f"measured today\nreal{delimiter}imag"
    np.savetxt("y.txt", np.c_[Y, Y], delimiter=delimiter, header=header, comments=sign)
    recovered("A.npy", "y.txt", x=X + 1j * X)


def test_a_line_break_in_a_name_and_any_level_of_bzip2(recovered):
    table = pd.DataFrame(A, columns=[*NAMES[:5], "g5\r\n(mg)"]).assign(y=Y).to_csv(index=False)
    Path("t.bz2").write_bytes(bz2.compress(table.encode(), 3))
    recovered("t.bz2", "--y-columns", "y")


@pytest.mark.parametrize("outer", [[1, 2], ["a", "b"]])
@pytest.mark.parametrize("depth", [2, 3])
def test_several_levels_of_an_index(recovered, outer, depth):
    index = pd.MultiIndex.from_product([[2024]] * (depth - 2) + [outer, range(7)])
    table = pd.DataFrame(A, index, NAMES)
    table.to_csv("t.csv")
    recovered("t.csv", "y.npy")
    table.rename_axis(["cohort", "batch", "rep"][-depth:]).to_csv("t.csv")
    assert "--index yes" in refusal("recover", "t.csv", "y.npy")
    recovered("t.csv", "y.npy", "--index", "yes")


def test_a_counter_never_becomes_y(recovered):
    times = (np.arange(14) / 30).round(3)
    pd.DataFrame({"signal": Y, "tick": times}).to_csv("y.csv", index=False)
    np.save("rows.npy", [times, Y])
    for name in ("y.csv", "rows.npy"):
        assert "even steps" in recovered("A.npy", name)
    pd.DataFrame({"tick": np.arange(14), "state": "on"}).to_csv("y.csv", index=False)
    assert "--index" in refusal("recover", "A.npy", "y.csv")


def test_several_candidates_are_told_apart_by_their_shapes_or_refused(recovered):
    others = {"a": 3.0, "H": np.eye(3), "b": np.ones(6), "Y": "text", "x": np.zeros((0, 0))}
    scipy.io.savemat("p.mat", {"Phi": A, "y": Y} | others)
    recovered("p.mat")
    for baseline, names in (({"A": 2 * A}, "Phi and A"), ({"Y": 2 * Y}, "y and Y")):
        np.savez("p.npz", Phi=A, y=Y, **baseline)
        assert f"has both {names}: pick one" in refusal("recover", "p.npz")
    recovered("p.npz:Phi", "p.npz:y")


def test_packed_values_and_fill_values(recovered):
    with h5py.File("p.nc", "w") as file:
        file.update(A=A, y=((Y - 2) / 0.001).round().astype("i2"))
        file["y"].attrs.update(scale_factor=[0.001], add_offset=2.0, _FillValue=-32767)
    assert "applied its scale_factor" in recovered("p.nc")
    with h5py.File("p.nc", "a") as file:
        file["y"][3] = -32767
    assert "index [3], counted from 0, is nan" in refusal("recover", "p.nc")


@pytest.mark.parametrize("kind", ["soft", "chain", "group", "virtual", "storage", "octave"])
def test_no_link_or_mapping_leads_to_another_file(recovered, kind):
    with h5py.File("other.h5", "w") as file:
        file["A"] = A
    A.tofile("raw")
    with h5py.File("p.h5", "w") as file:
        file.update(y=Y, one=h5py.ExternalLink("other.h5", "A"), two=h5py.SoftLink("one"))
        file["root"] = h5py.ExternalLink("other.h5", "/")
        if kind == "virtual":
            layout = h5py.VirtualLayout(A.shape, A.dtype)
            layout[:] = h5py.VirtualSource("other.h5", "A", A.shape)
            file.create_virtual_dataset("A", layout)
        elif kind == "storage":
            file.create_dataset("A", A.shape, A.dtype, external=[("raw", 0, A.nbytes)])
        elif kind == "octave":
            file.create_group("A").attrs["OCTAVE_NEW_FORMAT"] = 1
            file["A/value"] = h5py.SoftLink("/one")
        else:
            file["A"] = h5py.SoftLink({"soft": "/one", "chain": "./two", "group": "/root/A"}[kind])
    assert "another file" in refusal("recover", "p.h5")


def test_a_link_within_the_file_is_followed_unless_it_is_being_written(recovered):
    with h5py.File("p.h5", "w") as file:
        file.update({"data/matrix": A, "A": h5py.SoftLink("data/matrix"), "y": Y})
    recovered("p.h5")
    program = "import h5py, sys; f = h5py.File('p.h5', 'a'); print(flush=True); sys.stdin.read()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as other:
        other.stdout.readline()
        assert "another program has it open" in refusal("recover", "p.h5")


def test_a_workbook_without_calculation_settings_is_read(recovered):
    book = workbook(A.tolist())
    recovered(rewritten(book, {"<calcPr ": "<other "}), "y.npy")
    assert openpyxl.load_workbook(book).calculation is None


def test_an_index_without_a_name_is_set_aside_in_any_place(recovered):
    pd.DataFrame(A, columns=NAMES).assign(**{"": np.arange(14) ** 2}).to_csv("A.csv", index=False)
    assert "set aside the column number 7" in recovered("A.csv", "y.npy")


@pytest.mark.parametrize("name", ["time", "Time (s)", "sample"])
def test_a_file_of_times_alone_is_not_y(recovered, name):
    pd.DataFrame({name: np.arange(14) / 4}).to_csv("y.csv", index=False)
    assert "counts in even steps" in refusal("recover", "A.npy", "y.csv")


def test_a_workbook_of_names_alone_has_no_numbers(recovered):
    assert "holds no numbers" in refusal("recover", workbook([NAMES]), "y.npy")


@pytest.mark.parametrize(
    "counter",
    [
        {"left": np.arange(14, 0, -1)},
        {"t [s]": np.cumsum(abs(A[:, 0]) + 0.1)},
        {"ts": 1.7e9 + np.cumsum(abs(A[:, 0]) + 0.1)},
        {"f": np.logspace(1, 3, 14)},
    ],
)
def test_a_countdown_or_an_uneven_axis_after_y_is_no_signal(recovered, counter):
    pd.DataFrame({"u": Y} | counter).to_csv("y.csv", index=False)
    assert "; set aside the header; set aside" in recovered("A.npy", "y.csv")


def test_a_variable_of_times_is_not_y_but_a_ramp_may_be(recovered):
    np.savez("t.npz", t=np.arange(14) / 4)
    assert "counts in even steps" in refusal("recover", "A.npy", "t.npz")
    np.savez("ramp.npz", A=np.c_[A[:, 1:], np.arange(14)], y=np.arange(14) / 4)
    recovered("ramp.npz", x=np.eye(6)[5] / 4)


@pytest.mark.parametrize(
    ("bad", "fill", "attributes"),
    [
        (-32767, -32767, {}),
        (-9999, 0, {"valid_range": np.int16([-9000, 9000])}),
        (9999, 0, {"valid_max": 9.0}),
        (-1, 0, {"FillValue": -1}),
    ],
)
def test_other_marks_of_a_missing_value(recovered, bad, fill, attributes):
    with h5py.File("p.nc", "w") as file:
        file["A"] = A
        file.create_dataset("y", data=(Y / 0.001).round().astype("i2"), fillvalue=fill)
        file["y"].attrs.update(attributes, ScaleFactor=0.001)
    assert "applied its scale_factor" in recovered("p.nc")
    with h5py.File("p.nc", "a") as file:
        file["y"][3] = bad
    assert "index [3], counted from 0, is nan" in refusal("recover", "p.nc")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_quantised_tensor_has_its_scale(recovered):
    torch.save(torch.quantize_per_tensor(torch.tensor(Y).float(), 1e-4, 0, torch.qint32), "y.pt")
    recovered("A.npy", "y.pt")


def test_tar_archives_and_rows_behind_a_comment_sign_are_refused_as_such(recovered):
    with tarfile.open("p.tar.gz", "w:gz") as archive:
        archive.add("A.npy")
    assert "tar archive" in refusal("recover", "p.tar.gz")
    pd.DataFrame(A, [f"# {k}" for k in range(14)], NAMES).to_csv("A.csv")
    assert "comment sign" in refusal("recover", "A.csv", "y.npy")


@pytest.mark.parametrize("outer", [[10, 20], ["north", "south"]])
def test_a_level_of_an_index_that_could_be_a_factor_is_mentioned(recovered, outer, capsys):
    index = pd.MultiIndex.from_product([outer, range(5, 40, 5)], names=["site", "dose"])
    pd.DataFrame(A, index, NAMES).to_csv("A.csv")
    command("recover", "A.csv", "y.npy")
    assert "column dose as data" in capsys.readouterr().out
    assert "as data" not in recovered("A.csv", "y.npy", "--columns", ",".join(NAMES))
