"""Array files give the right numbers, or a message that names the file, line and cause."""

import io

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

from enkf_dae._files.arrays.array_file import read_array

TABLE = np.array([[1.5, -2.0], [0.001, 40.0]])
BANNER = "%%MatrixMarket matrix "


@pytest.fixture
def read(tmp_path):
    def read(content, name="y.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_array(path, **options)

    return read


@pytest.fixture
def refusal(read):
    def refusal(content, name="y.csv", **options):
        with pytest.raises(ValueError, match=name) as caught:
            read(content, name, **options)
        assert "\n" not in str(caught.value)
        return str(caught.value)

    return refusal


def saved(writer, *args, **kwargs):
    stream = io.BytesIO()
    writer(stream, *args, **kwargs)
    return stream.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2\n0.001,40\n",
        "1.5,-2\r\n0.001,40\r\n\x1a",
        "1.5,-2\r0.001,40",
        "1.5\t-2\n0.001\t40\n",
        "  1.5   -2\n\t0.001 40\n",
        "1.5,\t-2\n0.001,\t40\n",
        "1.5|-2\n0.001|40\n",
        "1,5;-2\n0,001;40\n",
        "1,5 -2\n0,001 40\n",
        '"1,5","-2"\n"0,001","40"\n',
        "sep=;\na;b\n1,5;-2\n0,001;40\n",
        "0.15D+01 -.2d1\n1.0D-03 4.E1\n",
        "+1.5,−2\n1e−3,40\n",
        "a,b,\n1.5,-2,\n0.001,40\n",
        "Run 3, second try\n\na,b\n1.5,-2\n,\n\n0.001,40\n",
        "Results;;\nSamples;2;\n;;\na;b;\ns;bar;\n1,5;-2;\n0,001;40;\n",
        "Results of run 3\n1.5 -2\n0.001 40\n",
        "time (s)  p (bar)\n-----  -----\n1.5 -2\n0.001 40\n",
        "# note\n% note\n1.5 -2 # first\n! note\n0.001 40\n",
        ",,\n,a,b\n,1.5,-2\n,0.001,40\n",
        ",a,b\n0,1.5,-2\n1,0.001,40\n",
        ",0,1\n0,1.5,-2\n1,0.001,40\n",
        '"","a","b"\n"1",1.5,-2\n"2",0.001,40\n',
        '"a" "b"\n"1" 1.5 -2\n"2" 0.001 40\n',
    ],
)
def test_tables_as_people_save_them_give_the_same_numbers(read, text):
    assert_array_equal(read(text), TABLE, strict=True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_give_the_same_names_and_numbers(read, encoding):
    assert_array_equal(read("T °C,µ\r\n1.5,-2\r\n0.001,40".encode(encoding), columns=["T °C", "µ"]), TABLE)


def test_code_page_matters_only_for_names(read, refusal):
    content = "время;давление\n1,5;-2\n0,001;40\n".encode("cp1251")
    assert_array_equal(read(content), TABLE)
    assert "encoding = " in refusal(content, columns="время")
    assert_array_equal(read(content, columns="время", encoding="cp1251"), TABLE[:, :1])


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("PRESSURE\n(bar)\n1.5\n", {"columns": "pressure"}, [[1.5]]),
        ('Report\n""\np\n1.5\n', {}, [[1.5]]),
        ("7", {}, [[7]]),
        ("1,2,3\n", {}, [[1, 2, 3]]),
        ("x,y\n1,5\n2,5\n", {}, [[1, 5], [2, 5]]),
        ("Title\nx1\n1.234\n", {}, [[1.234]]),
        ("-Inf\ninf\n0.1234-100\n", {}, [[-np.inf], [np.inf], [0.1234e-100]]),
        ("1,5\n2\n", {"decimal": ","}, [[1.5], [2]]),
        ("1,5\n2,5\n", {"delimiter": ","}, [[1, 5], [2, 5]]),
        ("1,234;0,5\n", {"columns": 1}, [[1.234]]),
        ("1.234;2\n", {"decimal": "."}, [[1.234, 2]]),
        ("0,1\n1.5,2.5\n", {"header": True}, [[1.5, 2.5]]),
        ("0\n0.5\n", {"header": False}, [[0], [0.5]]),
        ("2 1\n\n5\n6\n", {"skip_rows": 2}, [[5], [6]]),
        ("1\t\t2\n", {"delimiter": "whitespace"}, [[1, 2]]),
        ("# t p\n1 2\n", {"columns": "p"}, [[2]]),
        ("t,p\ns,bar\n1,2\n", {"columns": ["p", 1]}, [[2, 1]]),
        ('site,p,note\nwell #1,2,"a, b; c"\nB,3,\n', {"columns": "p"}, [[2], [3]]),
        ("run 3\t1.5\nrun 4\t2.5\n", {"columns": 2}, [[1.5], [2.5]]),
        ("t,p,q\n1,2,NA\n2,3,4\n", {"columns": "p"}, [[2], [3]]),
        (",a\n5,1.5\n9,2.5\n", {"columns": 2}, [[1.5], [2.5]]),
    ],
)
def test_options_and_small_shapes(read, text, options, expected):
    assert_array_equal(read(text, **options), np.array(expected, dtype=float), strict=True)


@pytest.mark.parametrize("top", ["", "p\n"])
@pytest.mark.parametrize("typo", ["1.O", "l.5", "O5", "1.5x", "x1.5", "1..5", "1.5 bar", "NA", "#N/A", "-"])
@pytest.mark.parametrize("rows", ["{}\n2.5\n3.5\n", "{},1.5\n2.5,1\n3.5,1\n"])
def test_typo_in_first_row_is_not_taken_for_a_header(refusal, top, typo, rows):
    assert f"line {1 + bool(top)}" in refusal(top + rows.format(typo))


@pytest.mark.parametrize(
    ("text", "options", "line", "cause"),
    [
        ("1,5\n2,5\n", {}, 1, 'decimal = ","'),
        (",5\n,75\n", {}, 1, "ambiguous"),
        ("1\n2\n3,5\n", {}, 3, 'decimal = ","'),
        ("Druck, bar\n1,5\n2,5\n", {}, 2, 'decimal = ","'),
        ("A 1,5\nB 2,5\n", {"columns": 2}, 1, 'decimal = ","'),
        ("1,234\n", {"decimal": "."}, 1, "thousands"),
        ("1,234.5\n2,345.5\n", {}, 1, "thousands"),
        ("1 234,5\n2 345,5\n", {}, 1, "thousands"),
        ("1\xa0234\n2\xa0345\n", {}, 1, "thousands"),
        ("1,234\t5\n", {}, 1, 'decimal = ","'),
        ("1.234;5\n", {}, 1, 'decimal = "."'),
        ("1,5;1.234\n", {}, 1, "one decimal mark"),
        ("x,y\n1,5,2,5\n", {}, 1, "header has 2"),
        ("1.5,2\n3\n4,5\n", {}, 2, "1 cell"),
        ("1.5 2\n3,4.5\n5,6.5\n", {}, 1, "1 cell"),
        ("1.5,,2\n3,4,5\n", {}, 1, "empty"),
        ("1\t2\n3\t\n", {}, 2, "empty"),
        ("a,b,c\n1,2,\n", {}, 2, "empty"),
        ('p\n1\n""\n2\n', {}, 3, "empty"),
        ("1\nNaN\n", {}, 2, "missing"),
        ("1,2.5\n#DIV/0!,3\n", {}, 2, "missing"),
        ("1\n1e999\n", {}, 2, "too large"),
        ("1\n1_0\n", {}, 2, "not a number"),
        ("(1+2j)\n", {}, 1, "complex"),
        ("site,p\nA,1.5\n", {}, 2, "columns = [2]"),
        ("A,1.O\nB,2.5\n", {"columns": 2}, 1, "not a number"),
        ("t,p\nA,failed\nB,2.5\n", {"columns": "p"}, 2, "skip_rows = 2"),
        ("p\nfailed\n2.5\n", {"columns": "p"}, 2, "skip_rows = 2"),
        ("t,p\nA,failed\nB,2.5\n", {"columns": 2}, 2, "skip_rows = 2"),
        ("p\nnot measured\n2.5\n", {"columns": "p"}, 2, "skip_rows = 2"),
        ("A,about 1.5\nB,2.5\n", {"columns": 2}, 1, "not a number"),
        ("T,p\n1,2\n", {"columns": "t"}, 1, "no column is named"),
        ("a,b\n", {}, 1, "no numbers"),
        ("0,1\n1.5,2.5\n", {}, 1, "header = true"),
        ("time,10,20\n1,2,3\n", {"columns": 2}, 1, "header = true"),
        ("# a b\n1 2\n3 4\n", {"header": True}, 2, "would discard"),
        (",a\n5,1.5\n9,2.5\n", {}, 1, "index"),
        ("a b\n0 1.5 2\n1 3 4\n", {}, 1, "header has 2"),
        ("t,p\n1,2\n2,3\nTotal,5\n", {"columns": "p"}, 4, "summary"),
        ('1.5,"\n2.5,"\n3.5,a\n', {"columns": 1}, 1, "quoted"),
        ("a,a\n1,2\n", {"columns": "a"}, 1, "several columns"),
        ("a,b\n1,2\n", {"columns": "c"}, 1, "'a', 'b'"),
        ("1 2\n", {"columns": 3}, 1, "no column 3"),
    ],
)
def test_doubtful_tables_are_refused_with_line_and_cause(refusal, text, options, line, cause):
    message = refusal(text, **options)
    assert f"line {line}" in message
    assert cause in message


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("columns", 0),
        ("columns", True),
        ("columns", []),
        ("delimiter", "ab"),
        ("decimal", ";"),
        ("skip_rows", -1),
        ("header", 0),
        ("encoding", "none"),
        ("key", "A"),
    ],
)
def test_wrong_options_are_not_ignored(refusal, name, value):
    assert name in refusal("1 2\n", **{name: value}).rpartition("y.csv")[2]


@pytest.mark.parametrize(("delimiter", "decimal"), [(",", "."), (";", ","), ("\t", ","), (" ", ".")])
def test_every_digit_survives(read, delimiter, decimal):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(100, 50)) * 10.0 ** rng.integers(-300, 300, (100, 50))
    text = saved(np.savetxt, values, delimiter=delimiter).replace(b".", decimal.encode())
    assert_array_equal(read(text), values)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("arrays") / "y.csv"


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.sampled_from([*'01,,;\t \n\n"#-', "1.5", "ab", "NA"]), max_size=14),
    st.sampled_from([None, 2]),
)
def test_any_text_gives_a_matrix_or_a_message(scratch, pieces, columns):
    scratch.write_text("".join(pieces))
    try:
        values = read_array(scratch, columns=columns)
    except ValueError as error:
        assert any(cause in str(error) for cause in ("line ", "empty", "no data"))
    else:
        assert values.ndim == 2 and values.size and np.isfinite(values).all()


def test_missing_file_and_directory(tmp_path):
    with pytest.raises(ValueError, match=r"absent\.csv: No such file"):
        read_array(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="is a directory"):
        read_array(tmp_path)


def test_binary_files_keep_their_shape_and_become_float64(read):
    assert_array_equal(read(saved(np.save, np.arange(3)), "y.NPY"), np.arange(3.0), strict=True)
    assert_array_equal(read(saved(np.savez, a=TABLE), "y.npz"), TABLE, strict=True)
    assert_array_equal(read(saved(np.savez, a=1, b=TABLE + 0j), "y.npz", key="b"), TABLE, strict=True)
    assert_array_equal(read(saved(scipy.io.savemat, {"a": "x", "b": TABLE}), "y.MAT", key="b"), TABLE)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("y.npz", saved(sparse.save_npz, sparse.csc_array(TABLE))),
        ("y.mat", saved(scipy.io.savemat, {"a": sparse.csc_array(TABLE)})),
        ("y.mtx", saved(scipy.io.mmwrite, sparse.coo_array(TABLE))),
        ("y.txt", saved(scipy.io.mmwrite, sparse.coo_array(TABLE))),
        (
            "y.MTX",
            f"\ufeff{BANNER}coordinate real general\r\n2 2 4\r\n1 1 1.5\r\n1 2 −2\r\n\r\n2 1 1.0D-03\r\n2 2 40\r\n",
        ),
    ],
    ids=["npz", "mat", "mtx", "renamed mtx", "windows mtx"],
)
def test_sparse_matrices_stay_sparse(read, name, content):
    matrix = read(content, name)
    assert isinstance(matrix, sparse.csr_array)
    assert_array_equal(matrix.toarray(), TABLE, strict=True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("array real general\n2 2\n1,5\n0,001\n-2\n40\n", TABLE),
        ("array integer symmetric\n2 2\n1\n2\n3\n", [[1, 2], [2, 3]]),
        ("array real skew-symmetric\n2 2\n3\n", [[0, -3], [3, 0]]),
        ("coordinate pattern symmetric\n2 2 1\n2 1\n", [[0, 1], [1, 0]]),
        ("coordinate real general\n1 2 0\n", [[0, 0]]),
    ],
)
def test_matrix_market_layouts(read, text, expected):
    assert_array_equal(sparse.csr_array(read(BANNER + text, "y.mtx")).toarray(), expected)


REFUSED_FILES = [
    ("y.npy", saved(np.save, np.array([{}])), "Python objects"),
    ("y.npy", saved(np.save, [1j]), "complex"),
    ("y.npy", saved(np.save, ["1"]), "text"),
    ("y.npy", saved(np.save, [[1, np.nan]]), "(NaN) at [1, 2]"),
    ("y.npy", saved(np.save, []), "empty"),
    ("y.npy", saved(np.save, TABLE) * 2, "more data"),
    ("y.npz", saved(np.savez, a=1, b=2), 'key = "a"'),
    ("y.npz", saved(sparse.save_npz, sparse.csr_array([[0, np.nan]])), "(NaN) at [1, 2]"),
    ("y.mat", saved(scipy.io.savemat, {"a": {"b": 1}}), "structure"),
    ("y.mat", "1 2\n", "name it .txt"),
    ("y.txt", "# Created by Octave\n# name: A\n# type: sparse matrix\n1 1 5\n", "save -v7"),
    ("y.csv", "1,2.5\n".encode("utf-16")[:-1], "cut short"),
    ("y.mtx", "1 2\n", "line 1: expected a banner"),
    ("y.mtx", BANNER + "array complex general\n1 1\n1 2\n", "line 1: the matrix is complex"),
    ("y.mtx", BANNER + "array real general\n2 1\n1\n", "line 2: the size calls for 2"),
    ("y.mtx", BANNER + "array real general\n1 1\n1.5x\n", "line 3: '1.5x'"),
    ("y.mtx", BANNER + "array real general\n1 1\n1,234\n", "line 3: '1,234'"),
    ("y.mtx", BANNER + "coordinate real general\n1 1 1\n0 1 5\n", "line 3: the index"),
    ("y.mtx", BANNER + "coordinate real symmetric\n2 2 2\n1 2 5\n2 1 5\n", "line 4: a symmetric file"),
]


@pytest.mark.parametrize(("name", "content", "cause"), REFUSED_FILES, ids=[case[2] for case in REFUSED_FILES])
def test_unusable_files_are_refused_with_the_cause(refusal, name, content, cause):
    assert cause in refusal(content, name)


@pytest.mark.files
def test_unusable_files_of_the_optional_readers_are_refused_with_the_cause(refusal):
    assert "'-v7'" in refusal(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "y.mat")
    assert "save the sheet as CSV" in refusal(saved(np.savez, a=1), "y.xlsx")


@pytest.mark.parametrize(
    ("name", "writer", "value"),
    [("y.npy", np.save, TABLE), ("y.npz", np.savez, TABLE), ("y.mat", scipy.io.savemat, {"a": TABLE})],
)
def test_truncated_binaries_are_refused(refusal, name, writer, value):
    content = saved(writer, value)
    for length in range(len(content) - 1, 130, -7):
        assert "cut short" in refusal(content[:length], name)
