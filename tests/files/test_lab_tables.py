"""Tables as laboratories keep them, long ones, workbooks, and files that have been damaged at random."""

import io
import random
import re
import sys
import tomllib
import warnings

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy import sparse

import enkf_dae as ek
from enkf_dae._files.arrays.array_file import read_array
from enkf_dae._files.problems.problem_file import read_problem
from enkf_dae._files.tables import text_table as tables

X, Y = [1.0, 2.0, 3.0, 4.0], [3.1, 4.9, 7.2, 8.8]
ROWS = "".join(f"S{i},{x},{y}\n" for i, (x, y) in enumerate(zip(X, Y, strict=True)))
TABLE = f"sample,x,y\n{ROWS}"


@pytest.fixture
def file(tmp_path):
    def file(content, name="lab.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return file


def following_the_hint(path, **options):
    with pytest.raises(ValueError, match=r"set \w+ = ") as caught:
        ek.read_table(path, **options)
    hint = re.search(r"set (\w+ = (\[.*?\]|\d+))", str(caught.value))[1]
    return ek.read_table(path, **options, **tomllib.loads(hint))


def test_columns_come_by_name_with_gaps_and_an_account(file):
    table = ek.read_table(file(f"Run 7\nsample,Time_s,y\n,s,bar\n{ROWS}# paused\n\nS5,5,NA\nS6,6,\n"))
    assert_array_equal(table["time_s"], [*X, 5, 6])
    assert_array_equal(table["y"], [*Y, np.nan, np.nan])
    assert table["sample"][-1] == "S6"
    for words in ("6 row(s) of 2 column(s)", "1 'Run 7'", "3 ',s,bar'", "8 as a comment", "9 as blank"):
        assert words in table.description
    with pytest.raises(KeyError, match="'sample', 'Time_s', 'y'"):
        table["z"]


@pytest.mark.parametrize(
    "footer", ["Mean,2.5,6\nSD,1.29,2.51\n", "SD,1.29,2.51\n", "Max,4,8.8\n", ",10,24\n", "Avg:,2.5,6.0\n", "n,4,4\n"]
)
def test_a_summary_is_refused_with_a_hint_that_works(file, footer):
    assert_array_equal(following_the_hint(file(TABLE + footer), columns="y")["y"], Y)
    assert len(ek.read_table(file(TABLE + footer), skip_footer=0)["y"]) == 4 + footer.count("\n")


def test_a_label_that_only_sounds_like_a_summary_is_data(file):
    assert ek.read_table(file(TABLE + "Max,5,10.9\n"))["y"][-1] == 10.9


@pytest.mark.parametrize("word", ["offline", "<LOD", "<0.05", "warming up"])
def test_text_in_the_place_of_first_readings_keeps_their_rows(file, word):
    path = file(f"sample,x,y\nS8,{word},{word}\nS9,{word},{word}\n{ROWS}")
    assert_array_equal(following_the_hint(path)["y"], [np.nan, np.nan, *Y])


def test_a_flag_can_be_declared_missing(file):
    assert np.isnan(ek.read_table(file(TABLE + "S5,5,-9999.0\n"), missing="-9999")["y"][-1])


def test_a_long_title_with_numbers_needs_one_hint(file):
    title = "".join(f"Parameter b{i} = {i} 2.5 7\n" for i in range(14)) + "Data:  y  x\n"
    assert_array_equal(following_the_hint(file(title + "3.1 1\n4.9 2\n7.2 3\n8.8 4\n"), columns=1)[1], Y)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.csv", "x,y\n1,3.25\n2,4.50\n3,7.2", "cut short"),
        ("a.mtx", "%%MatrixMarket matrix array real general\n1 1\n12", "cut short"),
        ("a.csv", "x,y\n1,3.1\n2,4.9\n3,7.2\n6,15.2\n", "holds the sum"),
        ("a.csv", '"","X","v"\n"1",1,0.5\n"2",2,0.7\n"3",3,0.1\n', "if it is an index"),
    ],
)
def test_a_doubt_is_a_warning(file, name, text, words):
    with pytest.warns(UserWarning, match=words):
        read_array(file(text, name))


def test_row_numbers_that_were_saved_twice_are_left_out(file):
    assert_array_equal(read_array(file(",Unnamed: 0,v\n0,0,0.5\n1,1,0.7\n")), [[0.5], [0.7]])


LONG = np.random.default_rng(0).normal(size=(400, 2)).round(4)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("form", ["S{0},{1},{2}", '"S {0}";{1};{2};', "S{0}\t{1}\t{2}", "S{0}  {1} {2}"])
def test_numpy_reads_a_long_table(file, monkeypatch, form, encoding):
    lines = [form.format("µ", "x", "y"), *(form.format(i, *row) for i, row in enumerate(LONG))]
    text = "\r\n".join(lines).replace(".", "," if ";" in form else ".") + "\r\n"
    monkeypatch.delattr(tables, "convert")
    assert_array_equal(read_array(file(text.encode(encoding)), columns=["x", "y"]), LONG)


@pytest.mark.parametrize(
    ("late", "outcome"),
    [("#S,1,2", 400), ("", 400), ("S,1,", 401), ("S,1,1D0", 401), ("Total,1,2", "summary"), ("S,1,2,3", "4 cell")],
)
def test_a_late_oddity_in_a_long_table_is_treated_as_an_early_one(file, late, outcome):
    lines = [f"S{i},{x},{y}" for i, (x, y) in enumerate(LONG)]
    path = file("\n".join(["s,x,y", *lines[:350], late, *lines[350:], ""]))
    if isinstance(outcome, int):
        assert len(ek.read_table(path)["y"]) == outcome
    else:
        with pytest.raises(ValueError, match=f"line 352.*{outcome}"):
            ek.read_table(path)


def workbook(**sheets):
    import openpyxl

    book, stream = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(stream)
    return stream.getvalue()


def matlab_73(path):
    import h5py

    with h5py.File(path, "w", userblock_size=512) as hdf:
        hdf.create_dataset("dense", data=LONG[:3].T).attrs["MATLAB_class"] = np.bytes_("double")
        hdf.create_dataset("word", data=np.uint16([[104], [105]])).attrs["MATLAB_class"] = np.bytes_("char")
        group, matrix = hdf.create_group("thin"), sparse.csc_array(np.triu(LONG[:3]))
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=3)
        group.update(data=matrix.data, ir=np.uint64(matrix.indices), jc=np.uint64(matrix.indptr))
    return b"MATLAB 7.3 MAT-file".ljust(512) + path.read_bytes()[512:]


SHEET = [["Run 7"], [], [None, "x", "y"], *([None, x, y] for x, y in zip(X, [*Y[:3], None], strict=True))]


@pytest.mark.files
def test_a_workbook_is_a_table(file):
    assert_array_equal(ek.read_table(file(workbook(Runs=SHEET), "lab.xlsx"))["y"], [*Y[:3], np.nan])
    two = file(workbook(Runs=SHEET, Notes=[["none"]]), "lab.xlsx")
    assert_array_equal(read_array(two, sheet="Runs", columns="x")[:, 0], X)
    with pytest.raises(ValueError, match='sheet = "Runs"'):
        ek.read_table(two)


@pytest.mark.files
def test_matlab_73_files_are_read(file, tmp_path):
    path = file(matlab_73(tmp_path / "raw"), "lab.mat")
    assert_array_equal(read_array(path, key="dense"), LONG[:3])
    assert_array_equal(read_array(path, key="thin").toarray(), np.triu(LONG[:3]))
    with pytest.raises(ValueError, match="text"):
        read_array(path, key="word")


def test_a_missing_library_names_the_extra(file, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ValueError, match=r"\.\[files\]"):
        read_array(file(b"PK", "lab.xlsx"))


PROBLEM = """forward = "model.py:f"
data = { file = "lab.csv", columns = ["y", "z"] }
noise_std = { file = "lab.csv", columns = "sd" }
arguments = { x = { file = "lab.csv", columns = "x" }, shift = 1 }
ensemble = [[1.0], [2.0]]
[minimize]
"""
MODEL = "import numpy as np\ndef f(u, x, shift): return np.column_stack([u[0] * x, u[0] * x + shift])"


def test_a_problem_file_fits_several_columns_with_their_times_and_noise(file):
    file(MODEL, "model.py")
    file("x,y,z,sd\n1,2,3,1\n,NA,,\n2,,6,2\n")
    content = read_problem(file(PROBLEM, "problem.toml"))
    assert ek.minimize(content.problem, content.ensemble).estimate == pytest.approx(6.5 / 3)
    assert "Left out 3 missing value(s) of data, in line 3, 4" in content.notes
    file("x,y,z,sd\n1,2,3,1\n,NA,,\n,,6,2\n")
    with pytest.raises(ValueError, match=r"arguments\.x.*line 4, column 'x'"):
        read_problem(file(PROBLEM, "problem.toml"))


@pytest.mark.parametrize(
    "line", ["data = " + "[" * 40 + "1" + "]" * 40, "data = " + "[" * 9999, "a." * 99_999 + "a = 1"]
)
def test_deep_nesting_is_refused(file, line):
    with pytest.raises(ValueError, match="limit of 32 levels"):
        read_problem(file(line, "problem.toml"))


def saved(write, *arguments, **options):
    stream = io.BytesIO()
    write(stream, *arguments, **options)
    return stream.getvalue()


VALID = {
    "a.csv": lambda _: TABLE.encode(),
    "long.txt": lambda _: saved(np.savetxt, LONG, "%g"),
    "a.mtx": lambda _: saved(scipy.io.mmwrite, sparse.coo_array(LONG[:3])),
    "a.npy": lambda _: saved(np.save, LONG[:3]),
    "a.npz": lambda _: saved(np.savez_compressed, dense=LONG[:3]),
    "a.mat": lambda _: saved(scipy.io.savemat, {"dense": LONG[:3]}, do_compression=True),
    "a.xlsx": lambda _: workbook(Runs=SHEET[:-1]),
    "b.mat": matlab_73,
    "a.toml": lambda _: b"forward = [[1, 2]]\ndata = [1]\nnoise_std = 1\n[ensemble]\nmembers = 3\nmean = 0\nstd = 1\n",
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.files] * (n in ("a.xlsx", "b.mat"))) for n in VALID]
)
def test_a_damaged_file_gives_numbers_or_one_line(file, tmp_path, name):
    whole, rng, refused = VALID[name](tmp_path / "raw"), random.Random(0), 0
    options = {"a.csv": {"columns": "y"}, "b.mat": {"key": "dense"}}.get(name, {})
    for _ in range(80):
        at = rng.randrange(len(whole))
        patch = rng.choice(
            [b"", b"\n", b'"', b",", b"9" * 12, b"\xff", b"-", bytes([whole[at] ^ 1 << rng.randrange(8)])]
        )
        path = file(whole[:at] + patch + whole[at + rng.choice([0, 1, 1, 9999]) :], name)
        try:
            with warnings.catch_warnings(action="ignore"):
                values = read_problem(path).ensemble if name == "a.toml" else read_array(path, **options)
        except ValueError as error:
            refused += 1
            assert name in str(error) and "\n" not in str(error)
        else:
            assert values.dtype == np.float64 and not np.isnan(values.sum())
    assert refused > 10
