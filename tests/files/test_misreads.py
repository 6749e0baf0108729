"""Summary rows, numbers within text, points between thousands, and code pages."""

import numpy as np
import pandas as pd
import pytest

from unfolded_vamp import InputError
from unfolded_vamp.files.arrays import ArrayFile
from unfolded_vamp.files.sheet import TextOptions

A = np.random.default_rng(0).normal(10, 3, (12, 3)).round(2)
NAMES = [
    "ash",
    "birch",
    "cedar",
    "elm",
    "fir",
    "hazel",
    "larch",
    "lime",
    "oak",
    "pine",
    "teak",
    "yew",
]


@pytest.fixture
def read(tmp_path):
    def saved_and_read(text, encoding="utf-8", **options):
        (tmp_path / "A.csv").write_text(text, encoding)
        return ArrayFile(str(tmp_path / "A.csv"), TextOptions(**options)).read(["A"])

    return saved_and_read


@pytest.mark.parametrize("index", [NAMES, [f"plot {k}" for k in range(12)], range(12)])
@pytest.mark.parametrize("kinds", [["max"], ["std"], ["mean", "sem"], "describe"])
def test_summary_rows_are_set_aside_whatever_their_label(read, index, kinds):
    table = pd.DataFrame(A, index, list("abc"))
    summary = (
        table.describe() if kinds == "describe" else table.agg(kinds).rename(lambda k: f"Ø {k}")
    )
    np.testing.assert_array_equal(read(pd.concat([table, summary.round(2)]).to_csv()), A)


@pytest.mark.parametrize("values", [A, 1 * (A > 10) * (np.arange(12) < 11)[:, None]])
def test_a_sample_called_max_is_a_sample(read, values):
    table = pd.DataFrame(values, [*NAMES[:-1], "Max"], list("abc"))
    np.testing.assert_array_equal(read(table.to_csv()), values)


@pytest.mark.parametrize(
    "frame", ["tensor({})", "np.float64({})", "[{}]", "{} ± 0.1", "tensor({:.0f})", "{} mg/100 ml"]
)
def test_numbers_within_text_are_no_labels(read, frame):
    table = pd.DataFrame(A, columns=list("abc")).assign(b=[frame.format(each) for each in A[:, 1]])
    with pytest.raises(InputError, match="line 2, column 2 holds"):
        read(table.to_csv(index=False))


@pytest.mark.parametrize(
    "frame", ["x[{}]", "run {}", "v1.{}", "scan_{}.5.png", "2024-01-01 10:00:{:02}.5"]
)
def test_labels_with_numbers_stay_labels(read, frame):
    np.testing.assert_array_equal(
        read(pd.DataFrame(A, map(frame.format, range(12)), list("abc")).to_csv()), A
    )


def test_points_between_thousands(read):
    text = "a;b\n1.920;17\n490;2.005\n33;1.200.000\n"
    with pytest.raises(InputError, match="decimals or thousands"):
        read(text)
    assert read(text, decimal=",").tolist() == [[1920, 17], [490, 2005], [33, 1.2e6]]
    assert read("a;b\n1.920;0,5\n490;2,25\n").tolist() == [[1920, 0.5], [490, 2.25]]
    assert read("a;b\n1.920;0.125\n490;2.005\n").tolist() == [[1.92, 0.125], [490, 2.005]]


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1251", "вес"),
        ("shift_jis", "重さ表"),
        ("gbk", "重量"),
        ("cp850", "Größe"),
        ("utf-16-be", "µ"),
        ("utf-32", "µ"),
        ("cp1252", "€"),
    ],
)
@pytest.mark.parametrize("rows", [2, 12])
def test_any_code_page_gives_the_right_numbers(read, encoding, name, rows):
    table = pd.DataFrame(A[:rows], columns=[name, f"b{name}", "c"])
    np.testing.assert_array_equal(read(table.to_csv(index=False), encoding), A[:rows])
