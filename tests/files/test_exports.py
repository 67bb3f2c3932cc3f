"""Instruments' exports, headers that name the unknowns, and what the libraries for files get wrong."""

import re
import zipfile

import numpy as np
import pytest

import enkf_dae as ek
from enkf_dae._files.arrays.array_file import read_array
from enkf_dae._files.problems.problem_file import read_problem


def rows(count, mark=",", width=3):
    return "".join(mark.join(f"{i + column / 8:.3f}" for column in range(width)) + "\n" for i in range(count))


def settings(count, form="Option {0}: {0}"):
    return "".join(form.format(i) + "\n" for i in range(count))


EXPORTS = {
    "long title": (settings(400) + "t,x,y\n" + rows(9), 9),
    "numbers in the title": (settings(20) + "0.5,1\n0.25,2\n" + settings(20) + "t,x,y\ns,m,m\n" + rows(9), 9),
    "a line below the header": ("RUN\n7\n" + settings(30) + "t\tx\ty\nBegin data\n" + rows(9, "\t"), 9),
    "settings below": ("t;x;y\n" + rows(9, ";") + "\n[End]\n" + settings(300, "Key{0}={0}"), 9),
    "both": (settings(30) + "t x y\n" + rows(9, " ") + "# done\n" + settings(30, "Gain\t{0}\tauto"), 9),
    "second table": ("a,b\n" + rows(5, width=2) + "\nt,x,y\n" + rows(400), 400),
    "first table": ("t,x,y\n" + rows(400) + settings(3) + "a,b\n" + rows(5, width=2), 400),
    "two alike": ("t,x,y\n" + rows(9) + "t,x,y\n" + rows(4), 9),
}


@pytest.mark.parametrize("name", EXPORTS)
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_the_advice_leads_to_the_whole_table_in_one_step(tmp_path, name, newline):
    (path := tmp_path / "export.txt").write_text(EXPORTS[name][0], newline=newline)
    try:
        table = ek.read_table(path)
    except ValueError as error:
        table = ek.read_table(path, **{key: int(n) for key, n in re.findall(r"(skip_\w+) = (\d+)", str(error))})
    assert list(table) == ["t", "x", "y"] and table["t"].tolist() == list(range(EXPORTS[name][1]))


@pytest.mark.parametrize("damage", ["7.0,7.", "sensor restarted", "7.0,x,7.2,1"])
def test_a_damaged_row_draws_no_advice_to_drop_half_the_table(tmp_path, damage):
    (path := tmp_path / "log.csv").write_text(f"t,x,y\n{rows(30)}{damage}\n{rows(20)}")
    with pytest.raises(ValueError, match="line 32") as caught:
        ek.read_table(path)
    assert "skip_" not in str(caught.value)


def problem_file(tmp_path, keys, **files):
    for name, text in files.items():
        (tmp_path / f"{name}.csv").write_text(text)
    (tmp_path / "p.toml").write_text(f'names = ["A", "k"]\n{keys}\n[minimize]')
    return read_problem(tmp_path / "p.toml")


def test_a_header_is_matched_to_the_names(tmp_path):
    found = problem_file(
        tmp_path,
        'forward = "G.csv"\ndata = [2, 2]\nnoise_std = 1\nensemble = "U.csv"\nprior_mean = "row.csv"\n'
        'prior_cov = "cov.csv"\nbounds = { upper = "row.csv" }\n'
        'constraint = { type = "linear_inequality", A = "row.csv", b = 99 }',
        G="k,A\n0,1\n3,0\n",
        U="k,A\n0,-1\n-3,0\n1,1\n",
        row="k,A\n2,1\n",
        cov="k,A\n4,0\n0,1\n",
    )
    problem = found.problem
    assert problem.forward.tolist() == [[1, 0], [0, 3]] and found.ensemble[0].tolist() == [-1, 0]
    assert problem.bounds.upper.tolist() == problem.inequalities[0].A[0].tolist() == [1, 2]
    np.testing.assert_allclose(ek.minimize(problem, found.ensemble).estimate, [1, 6.5 / 9.25])


def test_a_header_that_describes_goes_by_position_and_a_half_match_is_refused(tmp_path):
    keys = 'forward = "G.csv"\ndata = [2, 2]\nnoise_std = 1\nensemble = [1, 1]'
    assert problem_file(tmp_path, keys, G="x1,x2\n0,1\n3,0\n").problem.forward.tolist() == [[0, 1], [3, 0]]
    with pytest.raises(ValueError, match="only one has 'A'"):
        problem_file(tmp_path, keys, G="k,a\n0,1\n3,0\n")


def test_a_problem_file_has_several_data_sets_and_complex_ones(tmp_path):
    np.save(tmp_path / "z.npy", [1 + 2j])
    (tmp_path / "m.py").write_text("def f(u):\n    return {'z': u[0] + 1j * u[1], 'y': [u[0], 0, u[1]]}")
    keys = 'forward = "m.py:f"\ndata = { y = "y.csv", z = "z.npy" }\nnoise_std = { z = 1, y = 2 }\nensemble = [1, 1]'
    found = problem_file(tmp_path, keys, y="y\n6\nNA\n7\n")
    np.testing.assert_allclose(ek.minimize(found.problem, found.ensemble).estimate, [2, 3])


@pytest.mark.files
@pytest.mark.parametrize("stored", [b"<v></v>", b"<v>0</v>"], ids=["openpyxl", "xlsxwriter"])
def test_formulas_that_were_never_calculated_are_missing_values(tmp_path, stored):
    import openpyxl

    book = openpyxl.Workbook()
    for row in [["t", "y"], [1, 1.5], ["=A2+1", "=B2*2"], [3, 7.25], [4, "=B4*2"]]:
        book.active.append(row)
    book.save(tmp_path / "draft.xlsx")
    with zipfile.ZipFile(tmp_path / "draft.xlsx") as draft, zipfile.ZipFile(path := tmp_path / "a.xlsx", "w") as final:
        for name in draft.namelist():
            final.writestr(name, re.sub(rb"<v ?/>|<v></v>", stored, draft.read(name)))
    with pytest.warns(UserWarning, match="A3, B3, B5 has never been calculated"):
        np.testing.assert_array_equal(ek.read_table(path)["y"], [1.5, np.nan, 7.25, np.nan])
    with pytest.raises(ValueError, match="never been calculated"):
        read_array(path)


@pytest.mark.files
def test_a_plain_hdf5_file_is_stored_by_rows(tmp_path):
    import h5py

    with h5py.File(tmp_path / "plain.mat", "w") as file:
        file["G"] = [[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]]
    assert read_array(tmp_path / "plain.mat").tolist() == [[1, 2, 3], [4, 5, 6]]


def test_a_skew_symmetric_matrix_has_no_diagonal(tmp_path):
    (path := tmp_path / "a.mtx").write_text(
        "%%MatrixMarket matrix coordinate real skew-symmetric\n2 2 2\n2 1 3\n2 2 1\n"
    )
    with pytest.raises(ValueError, match="line 4: a skew-symmetric matrix has zeros"):
        read_array(path)
