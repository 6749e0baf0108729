import io
import pickle
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from unfolded_vamp.files.arrays import ArrayFile
from unfolded_vamp.files.sheet import TextOptions

TABLE = [[1.5, -2, 0.25], [4, 5.5, -6e-3], [7, 8, 9.75]]
PLAIN = "1.5,-2,0.25\n4,5.5,-6e-3\n7,8,9.75\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, side=None, name="A.csv", **options):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return ArrayFile(str(tmp_path / name), TextOptions(**options)).read(["A"], side)


def labelled(*labels):
    return "".join(f"{a},{b}\n" for a, b in zip(labels, PLAIN.split(), strict=True))


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        ("Größe;b;c\n" + GERMAN).encode("cp1252"),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", ",\n"),
        PLAIN.replace("\n", "\n\n,,\n"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", "   "),
        PLAIN.replace(",", ", "),
        PLAIN.replace(",", ",\t"),
        PLAIN.replace("-", "−"),
        PLAIN.replace("e-3", "D-03"),
        GERMAN,
        GERMAN.replace(";", "\t"),
        GERMAN.replace(";", " "),
        "sep=;\n" + GERMAN,
        "```\n" + PLAIN + "```\n",
        PLAIN.replace("1.5", "１．５"),
        "a,b,c\n[V],-,mA\n" + PLAIN,
        "sensor,a,b,c\n" + labelled("r1", "r2", "r3") + "Total,12.5,11.5,9.994\n",
        '"1,5",-2,"0,25"\n4,"5,5","-6e-3"\n7,8,"9,75"\n',
        "a,b,c\n" + PLAIN,
        "# exported, with 3 columns\n" + PLAIN + "% end\n",
        "Run 5; matrix A\n\na,b,c\n" + PLAIN,
        "Exported,2024,\n" + PLAIN,
        "Run 5\n" + PLAIN.replace(",", " "),
        ",0,1,2\n" + labelled(0, 1, 2),
        "index,a,b,c\n" + labelled(1, 2, 3),
        '"V1","V2","V3"\n' + labelled('"1"', '"2"', '"3"'),
        "sensor,a,b,c\n" + labelled("r1", "r2", "r3"),
        "0,1,2\n1.5,-2.0,0.25\n4.0,5.5,-6e-3\n7.0,8.0,9.75\n",
    ],
)
def test_text_as_people_save_it(tmp_path, content):
    assert read(tmp_path, content).tolist() == TABLE


@pytest.mark.parametrize(
    "content",
    [
        "1+2i,-3.5i\n4,1e-2-1i",
        "1 + 2i  0 - 3.5i\n4 + 0i  1e-2 - 1i",
        " (1+2j) (0+-3.5j)\n (4+0j) (0.01-1j)",
        "1+2I;-3,5I\n4;0,01-I",
    ],
)
def test_complex_text(tmp_path, content):
    assert read(tmp_path, content).tolist() == [[1 + 2j, -3.5j], [4, 0.01 - 1j]]


@pytest.mark.parametrize(
    ("content", "flag", "readings"),
    [
        ("1,5\n2,25", "decimal", {",": [1.5, 2.25], ".": [[1, 5], [2, 25]]}),
        ("1,500\t2\n7\t3", "decimal", {",": [[1.5, 2], [7, 3]], ".": [[1500, 2], [7, 3]]}),
        ("1,2,3\n9,4,7", "header", {True: [[9, 4, 7]], False: [[1, 2, 3], [9, 4, 7]]}),
        ("1,.5\n2,.5\n3,9", "index", {True: [0.5, 0.5, 9], False: [[1, 0.5], [2, 0.5], [3, 9]]}),
    ],
)
def test_ambiguous_text_names_the_flag_that_settles_it(tmp_path, content, flag, readings):
    with pytest.raises(ValueError, match=f"--{flag}"):
        read(tmp_path, content)
    for choice, expected in readings.items():
        assert read(tmp_path, content, **{flag: choice}).tolist() == expected


def test_a_lone_zero_is_a_header_only_if_the_length_says_so(tmp_path):
    assert read(tmp_path, "0\n1.5\n2.5", side=2).tolist() == [1.5, 2.5]
    assert read(tmp_path, "0\n1.5\n2.5", side=3).tolist() == [0, 1.5, 2.5]


@pytest.mark.parametrize(
    ("content", "place"),
    [
        ("1,2,5\n4,,6", "line 2, column 2 is empty"),
        ("7,2,5\n4,5,", "line 2, column 3 is empty"),
        ("a,b\n\n1.5,x\n3,4", "line 3, column 2 holds 'x'"),
        ("oops,2,3\n4,5,6\n7,8,9", "line 1, column 1 holds 'oops'"),
        ("NaN,NaN\n1.5,2", "line 1, column 1 holds 'NaN'"),
        ("a,b,c\n(1.5),2.5-,3\n4,5,6", "line 2, column 1"),
        ("date,y\n2026-01-01,\n2026-01-02,1\n2026-01-03,2", "line 2, column 2 is empty"),
        ("1.5\n#N/A\n2", "line 2, column 1"),
        ("1.5x\n2\n3", "line 1, column 1"),
        ("1.5,1e999", "line 1, column 2"),
        ("1.5,2,3\n4,5", "line 2 has 2 cells"),
        ("", "no numbers"),
        (b"\x01\x02\x03\x04\0\0\xff", "not text"),
    ],
)
def test_bad_text_names_the_place(tmp_path, content, place):
    with pytest.raises(ValueError, match=place) as error:
        read(tmp_path, content)
    assert "A.csv" in str(error.value)


@pytest.mark.parametrize(
    ("content", "place"),
    [("1.5\n\n2.5\n4", "line 2 is empty"), ("ca. 1\n2.5\n3\n4", "line 1 holds")],
)
def test_a_value_missing_from_a_single_column_is_named(tmp_path, content, place):
    with pytest.raises(ValueError, match=place):
        read(tmp_path, content, side=4)


def save_v73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in variables.items():
            if scipy.sparse.issparse(array):
                group = file.create_group(name)
                group.attrs["MATLAB_sparse"] = array.shape[0]
                group.update(data=array.data, ir=array.indices, jc=array.indptr)
            elif np.iscomplexobj(array):
                file[name] = np.rec.fromarrays([array.T.real, array.T.imag], names="real,imag")
            else:
                file[name] = array.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("save", [save_v73, lambda path, **arrays: scipy.io.savemat(path, arrays)])
def test_matlab_files(tmp_path, save):
    A = np.arange(6.0).reshape(2, 3)
    save(tmp_path / "p.mat", a=A, Z=A + 2j, S=scipy.sparse.csc_array(A))
    for name, expected in (("A", A), ("z", A + 2j), ("S", A)):
        assert np.array_equal(ArrayFile(str(tmp_path / "p.mat")).read([name]), expected)
    assert np.array_equal(ArrayFile(f"{tmp_path}/p.mat:Z").read(["A"]), A + 2j)
    with pytest.raises(ValueError, match=r"no variable y.*p.mat:NAME"):
        ArrayFile(str(tmp_path / "p.mat")).read(["y"])


def test_a_sparse_npz(tmp_path):
    scipy.sparse.save_npz(tmp_path / "A.npz", scipy.sparse.csr_array(TABLE))
    assert ArrayFile(str(tmp_path / "A.npz")).read(["A"]).tolist() == TABLE


def test_names_that_differ_only_in_case_are_ambiguous(tmp_path):
    np.savez(tmp_path / "p.npz", y=[1], Y=[2])
    with pytest.raises(ValueError, match="both y and Y"):
        ArrayFile(str(tmp_path / "p.npz")).read(["y"])
    assert ArrayFile(f"{tmp_path}/p.npz:Y").read(["y"]).tolist() == [2]


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


@pytest.mark.parametrize("content", [npy(np.array([{}], dtype=object)), pickle.dumps([1.0])])
def test_pickles_are_never_loaded(tmp_path, content):
    with pytest.raises(ValueError, match="never loaded"):
        read(tmp_path, content, name="A.npy")


def test_nan_in_an_array_names_the_place(tmp_path):
    with pytest.raises(ValueError, match=r"index \[1, 0\]"):
        read(tmp_path, npy([[1, 2], [np.nan, 3]]), name="A.npy")


@pytest.mark.parametrize(
    ("side", "message"), [(200_000, "past the limit"), (20_000, "claims the shape")]
)
def test_a_small_file_that_claims_a_huge_array(tmp_path, side, message):
    header = {"descr": "<f8", "fortran_order": False, "shape": (side, side)}
    with (tmp_path / "A.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
    with zipfile.ZipFile(tmp_path / "A.npz", "w") as archive:
        archive.write(tmp_path / "A.npy", "A.npy")
    with h5py.File(tmp_path / "A.mat", "w") as file:
        file.create_dataset("A", (side, side), "f8", chunks=True)
    for suffix in ("npy", "npz", "mat"):
        with pytest.raises(ValueError, match=message):
            ArrayFile(str(tmp_path / f"A.{suffix}")).read(["A"])


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat"])
def test_a_truncated_file_is_explained(tmp_path, suffix):
    path, A = tmp_path / f"A.{suffix}", np.ones((30, 30))
    {"npy": np.save, "npz": np.savez, "mat": lambda p, A: scipy.io.savemat(p, {"A": A})}[suffix](
        path, A
    )
    with pytest.raises(ValueError, match=r"Cannot read .* again"):
        read(tmp_path, path.read_bytes()[:500], name=path.name)
