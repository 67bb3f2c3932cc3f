import codecs
import runpy
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io, sparse

import enkf_dae as ek
from enkf_dae._files.problems.problem_file import read_problem
from enkf_dae._files.problems.python_code import CodeError
from enkf_dae._problem.problem import weights_of

MATRIX = np.array([[1.0, 0.5, 0.0], [0.0, 2.0, 0.25]])
KEYS = {
    "forward": str(MATRIX.tolist()),
    "data": "[1, 2.5]",
    "noise_std": "0.1",
    "ensemble": "{ members = 6, mean = 0.5, std = 0.2 }",
}
MODEL = """\
from __future__ import annotations
from dataclasses import dataclass
import numpy as np

@dataclass
class Scaled:
    factor: float
    def __call__(self, u):
        return self.factor * u[..., :2]

forward = Scaled(2.0)
number = 3

def jacobian(u): return 2 * np.eye(2, len(u))
def product(u): return u[0] * u[1] - 0.25
def gradient(u): return np.eye(len(u))[:2].T @ [u[1], u[0]]
def hessian(u, v): return v[0] * np.pad([[0, 1], [1, 0]], (0, len(u) - 2))
def third_step(info): return info.steps == 3

if __name__ == "__main__":
    raise SystemExit("run as a program")
"""


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Read a small problem with some keys replaced, or removed where they are None."""
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "model.py").write_text(MODEL)

    def read(tables="", **changes):
        lines = [f"{key} = {value}" for key, value in (KEYS | changes).items() if value is not None]
        (tmp_path / "problem.toml").write_text("\n".join([*lines, tables]), encoding="utf-8")
        return read_problem(tmp_path / "problem.toml")

    return read


def run(content):
    return content.plan.function(content.problem, content.ensemble, **content.plan.options)


def test_a_file_with_everything_gives_the_result_of_the_same_python(read, tmp_path):
    content = read(
        """
        [[constraint]]
        type = "linear"
        A = [0, 0, 1, 1, 1]
        b = 1.5
        [[constraint]]
        type = "quadratic"
        A = [0, 0, 2, 2, 0]
        b = [0, 0, 0.1, 0, 0]
        c = -0.6
        [[constraint]]
        type = "nonlinear"
        fun = "model.py:product"
        jac = "model.py:gradient"
        hess = "model.py:hessian"
        [solve]
        t_final = 0.01
        method = { name = "dop853", log_time = false, max_steps = 1e3 }
        rtol = 1e-5
        atol = 1e-7
        t_eval = [0, 0.001]
        inflation = 0.1
        multipliers = "shared"
        [stop]
        discrepancy = 1e-3
        steady_state = 1e-5
        forward_evaluations = 100_000
        seconds = 1e4
        """,
        forward='"model.py:forward"',
        forward_jac='"model.py:jacobian"',
        vectorized="true",
        noise_std=None,
        noise_cov="[[0.01, 0.002], [0.002, 0.02]]",
        prior_mean="0.4",
        prior_std="[1, 2, 3, 4, 5]",
        ensemble="{ members = 8, mean = 0.5, std = 0.05, seed = 4, scale = 1 }",
    )
    functions = runpy.run_path(str(tmp_path / "model.py"))
    problem = ek.Problem(
        lambda u: 2 * u[:, :2],
        [1, 2.5],
        forward_jac=functions["jacobian"],
        vectorized=True,
        noise_cov=[[0.01, 0.002], [0.002, 0.02]],
        prior_mean=np.full(5, 0.4),
        prior_std=[1, 2, 3, 4, 5],
        constraint=[
            ek.LinearEquality([0, 0, 1, 1, 1], 1.5),
            ek.QuadraticEquality([0, 0, 2, 2, 0], [0, 0, 0.1, 0, 0], -0.6),
            ek.NonlinearEquality(functions["product"], functions["gradient"], functions["hessian"]),
        ],
    )
    expected = ek.solve(
        problem,
        problem.project(np.random.default_rng(4).normal(0.5, 0.05, (8, 5)), scale=1),
        0.01,
        method=ek.DOP853(log_time=False, max_steps=1000),
        rtol=1e-5,
        atol=1e-7,
        t_eval=[0, 0.001],
        inflation=0.1,
        multipliers="shared",
        stop=[ek.Discrepancy(1e-3), ek.SteadyState(1e-5), ek.Budget(forward_evaluations=100_000, seconds=1e4)],
    )
    result = run(content)
    assert result.options == expected.options
    assert result.stats.forward_jacobians == expected.stats.forward_jacobians > 0
    assert_allclose(result.ensemble, expected.ensemble, rtol=1e-12)
    assert {path.name for path in content.inputs} == {"problem.toml", "model.py"}


def test_the_discrete_filter_with_a_callback_and_a_checkpoint(read, tmp_path):
    table = '[iterate]\nsteps = 9\ndt = 0.5\nkeep_every = 2\ncallback = "model.py:third_step"\ncheckpoint = "c.npz"'
    assert run(read(table)).t.tolist() == [0, 1, 1.5]
    assert ek.load(tmp_path / "c.npz").status == "callback"


@pytest.mark.parametrize(
    "value", ['"in/G.npy"', r"'in\G.npy'", '"in/G.mtx"', '"in/G.csv"', '{ file = "in/G.mat", key = "G" }']
)
def test_array_files_are_found_from_the_problem_files_folder(read, tmp_path, value):
    (folder := tmp_path / "in").mkdir()
    np.save(folder / "G.npy", MATRIX)
    io.mmwrite(folder / "G.mtx", sparse.coo_array(MATRIX))
    io.savemat(folder / "G.mat", {"G": MATRIX, "other": 1})
    np.savetxt(folder / "G.csv", MATRIX, delimiter=",")
    forward = read(forward=value).problem.forward
    assert sparse.issparse(forward) == ("mtx" in value)
    assert_array_equal(forward @ np.eye(3), MATRIX)


def test_vectors_may_be_columns_of_a_table(read, tmp_path):
    (tmp_path / "y.csv").write_text("Run 7\nplace;p;error\nwell A;1,5;0,1\nwell B;2,5;0,2\n")
    (tmp_path / "w.txt").write_text("1\n2\n3\n")
    content = read(
        '[constraint]\ntype = "linear"\nA = "w.txt"\nb = 1',
        data='{ file = "y.csv", columns = "p" }',
        noise_std='{ file = "y.csv", columns = 3, decimal = "," }',
    )
    assert content.problem.data.tolist() == [1.5, 2.5]
    assert weights_of(content.problem).observation_noise.std.tolist() == [0.1, 0.2]
    assert_allclose(content.ensemble @ [1, 2, 3], 1)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_the_file_may_be_saved_by_any_editor(read, tmp_path, encoding, newline):
    (tmp_path / "données.txt").write_text("3\n4\n")
    clean, path = read("# µm", data='"données.txt"'), tmp_path / "problem.toml"
    path.write_bytes(path.read_text("utf-8").replace("\n", newline).encode(encoding))
    assert read_problem(path).problem.data.tolist() == [3, 4]
    assert_array_equal(read_problem(path).ensemble, clean.ensemble)


def test_a_python_file_may_have_a_byte_order_mark_and_crlf(read, tmp_path):
    for content in (codecs.BOM_UTF8 + MODEL.replace("\n", "\r\n").encode(), MODEL.encode("utf-16")):
        (tmp_path / "model.py").write_bytes(content)
        problem = read(forward='"model.py:forward"', ensemble="[[0, 0], [1, 2]]").problem
        assert problem.forward(np.ones(2)).tolist() == [2, 2]


def test_a_singular_covariance_is_sampled_in_its_range(read):
    cov = np.array([[4, 4e-8, 1], [4e-8, 4e-16, 1e-8], [1, 1e-8, 1]])
    members = read(ensemble=f"{{ members = 40_000, mean = [1, 0, 3], cov = {cov.tolist()} }}").ensemble
    assert_allclose(np.cov(members.T), cov, rtol=0.05)
    assert_allclose(members[:, 0] - 1, 1e8 * members[:, 1], atol=1e-12)


def test_given_members_are_kept_and_samples_are_projected(read):
    members, plane = "[[1, 0, 0], [0, 2, 0], [0, 0, 1]]", '[[constraint]]\ntype = "linear"\nA = [1, 1, 1]\nb = 1'
    assert read(ensemble=members).ensemble.tolist() == [[1, 0, 0], [0, 2, 0], [0, 0, 1]]
    assert_allclose(read(plane, ensemble=f"{{ samples = {members}, scale = 1 }}").ensemble[1], [-1 / 3, 5 / 3, -1 / 3])
    with pytest.raises(ValueError, match=r"not feasible: member 1.*as samples under \[ensemble\]"):
        read(plane, ensemble=members)
    frozen = read(f"{plane}\n[solve]\nmultipliers = [0.5, 0.5, 0.5]", ensemble=members)
    assert frozen.plan.options["multipliers"].tolist() == [0.5] * 3


def test_a_black_box_takes_its_dimension_from_the_ensemble(read):
    content = read(forward='"model.py:forward"', ensemble="{ members = 3, mean = 0, std = 1, dimension = 7 }")
    assert content.ensemble.shape == (3, 7)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"noise_sdt": "1"}, "unknown key 'noise_sdt'. Did you mean 'noise_std'"),
        ({"tables": "[[constraints]]"}, "Did you mean 'constraint'"),
        ({"tables": "[solve]\nT_Final = 1"}, "solve: unknown key 'T_Final'. Did you mean 't_final'"),
        ({"tables": "[solve]\ndata = 1", "data": None}, r"solve: unknown key 'data'.*last \[heading\]"),
        ({"tables": "[stop]\nsecond = 1"}, "stop: .*Did you mean 'seconds'"),
        ({"tables": "[solve]\nmethod = 'dop835'"}, "Did you mean 'dop853'"),
        ({"tables": "[solve.method]\nname = 'ida'\nmaxorder = 2"}, "solve.method: .*Did you mean 'max_order'"),
        ({"tables": "[solve.method]\nname = 'ida'\nmax_order = 9"}, "solve.method: max_order must be"),
        ({"tables": "[solve.method]\nmax_order = 2"}, "'name' is missing"),
        ({"tables": "[solve]\nmultipliers = 'share'"}, "Did you mean 'shared'"),
        ({"tables": "[solve]\nt_final = '10'"}, "t_final must be a number"),
        ({"tables": "[solve]\n[iterate]"}, "not both"),
        ({"tables": "[iterate]\nsteps = 2\ninflation = 1"}, "iterate: unknown key 'inflation'"),
        ({"tables": "[[solve]]"}, "solve must be one table"),
        ({"tables": "[stop]\ndiscrepancy = -1"}, "stop: discrepancy must be"),
        ({"tables": "[[constraint]]\nA = 1"}, r"constraint\[0\]: the key 'type' is missing"),
        ({"tables": "[constraint]\ntype = 'quadric'"}, "Did you mean 'quadratic'"),
        ({"tables": "[constraint]\ntype = 'linear'\na = 1\nb = 1"}, "Did you mean 'A'"),
        ({"tables": "[constraint]\ntype = 'linear'\nA = [1, 1, 1]"}, "'b' is missing"),
        ({"tables": "[constraint]\ntype = 'linear'\nA = [1, 1]\nb = 1"}, "disagree on the number of unknowns"),
        ({"tables": "[constraint]\ntype = 'quadratic'\nA = [1, 1, 1]\nc = 1"}, "cannot be met"),
        ({"constraint": "'model.py:product'"}, r"under the heading \[\[constraint\]\]"),
        ({"data": None}, "'data' is missing"),
        ({"data": "{ file = 'y.csv', column = 1 }"}, "data: .*Did you mean 'columns'"),
        ({"data": "{ columns = 1 }"}, "data: the key 'file' is missing"),
        ({"data": "{ file = 3 }"}, "data: it must be a file's name"),
        ({"data": "'absent.csv'"}, "data: .*absent.csv: No such file"),
        ({"data": "[1, true]"}, "data: .*only numbers"),
        ({"data": "[1, '2']"}, "data: .*only numbers"),
        ({"data": "[1, nan]"}, r"data\[1\] is nan"),
        ({"data": "2024-01-02"}, "data: .*only numbers"),
        ({"data": "'model.py:forward'"}, "not Python code"),
        ({"data": r'"in\table.csv"'}, "backslash"),
        ({"data": r'"C:\Users\y.csv"'}, "line 2: .*Write a path with /"),
        ({"data": "“y.csv”"}, "line 2: .*straight quotes"),
        ({"data": "y.csv"}, "line 2: .*in quotes"),
        ({"ensemble": "[[1, 2]"}, "not closed"),
        ({"noise_std": "0,1"}, "line 3: .*Write numbers as"),
        ({"noise_std": ".1"}, "line 3: .*Write numbers as"),
        ({"noise_std": "'0.1'"}, "without quotes"),
        ({"noise_std": "[0.1, 0]"}, r"noise_std\[1\] is 0"),
        ({"noise_std": None}, "exactly one of noise_std"),
        ({"vectorized": "True"}, "lower case"),
        ({"prior_std": "1"}, "need prior_mean"),
        ({"forward": "[[1, 2], [3]]"}, "forward: .*same length"),
        ({"forward": "'model.py'"}, "forward: .*file.py:function"),
        ({"forward": "'absent.py:f'"}, "forward: .*absent.py: No such file"),
        ({"forward": "'model.py:froward'"}, "Did you mean 'forward'"),
        ({"forward": "'model.py:number'"}, "must be a function, not int"),
        ({"forward": "'model.py:forward'"}, "ensemble: nothing tells the number of unknowns"),
        ({"forward_jac": "'model.py:jacobian'"}, "only to a callable"),
        ({"ensemble": "[[1, 2], [3, 4], [5, 7]]"}, "transposed. Put one member in each row"),
        ({"ensemble": "{ members = 5, mean = 0 }"}, "exactly one of std"),
        ({"ensemble": "{ members = 5, mean = [0, 0], std = 1 }"}, "mean must be a scalar or have 3"),
        ({"ensemble": "{ members = 5, mean = 0, std = 1, dimension = 4 }"}, "has 3 unknowns"),
        ({"ensemble": "{ members = 5, mean = 0, std = 1, sed = 4 }"}, "Did you mean 'seed'"),
        ({"ensemble": "{ members = 1e14, mean = 0, std = 1 }"}, "GB, but the memory limit"),
        ({"ensemble": "{ members = 5, mean = 0, cov = [[1, 2, 0], [2, 1, 0], [0, 0, 1]] }"}, "semi-definite"),
        ({"ensemble": "{ samples = [[1, 2, 3]], seed = 1 }"}, "seed is for drawing"),
    ],
)
def test_a_mistake_is_located_and_explained_in_one_line(read, changes, complaint):
    with pytest.raises(ValueError, match=rf"^\S*problem\.toml: .*{complaint}") as caught:
        read(**changes)
    assert "\n" not in str(caught.value)
    assert str(caught.value).count("problem.toml") == 1


@pytest.mark.parametrize(
    ("source", "complaint"),
    [
        ("x = 1\ndef f(u)\n", "model.py, line 2: SyntaxError"),
        ("\n\nimport not_installed", "model.py, line 3: ModuleNotFoundError"),
        ("import numpy\nnumpy.ones(2).reshape(3)", "model.py, line 2: ValueError"),
        ("import sys\nsys.exit(0)", "model.py, line 2: SystemExit: 0"),
        ("import a_neighbour", "a_neighbour.py, line 1: ZeroDivisionError"),
    ],
)
def test_an_error_in_a_python_file_names_its_line(read, tmp_path, source, complaint):
    (tmp_path / "model.py").write_text(source)
    (tmp_path / "a_neighbour.py").write_text("1 / 0")
    with pytest.raises(CodeError, match=complaint):
        read(forward="'model.py:f'")


def test_bounds_and_inequalities_are_those_of_the_same_python(read, tmp_path):
    (tmp_path / "upper.csv").write_text("1\ninf\n0.6\n")
    content = read(
        """
        [[constraint]]
        type = "linear_inequality"
        A = [1, 1, 0]
        b = 1.2
        [[constraint]]
        type = "quadratic_inequality"
        A = [2, 2, 2]
        c = -2
        [[constraint]]
        type = "nonlinear_inequality"
        fun = "model.py:product"
        [iterate]
        steps = 2
        """,
        bounds='{ lower = 0, upper = "upper.csv" }',
    )
    rows = [ek.LinearInequality([1, 1, 0], 1.2), ek.QuadraticInequality([2, 2, 2], c=-2)]
    rows.append(ek.NonlinearInequality(lambda u: u[0] * u[1] - 0.25))
    problem = ek.Problem(MATRIX, [1, 2.5], noise_std=0.1, constraint=rows, bounds=(0, [1, np.inf, 0.6]))
    assert run(content).inequality_multipliers.any()
    assert_array_equal(run(content).ensemble, ek.iterate(problem, content.ensemble, 2).ensemble)


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ("[0, 1]", "must be a table"),
        ("{ low = 0 }", "lower"),
        ("{ lower = [0, 2, 0], upper = 1 }", r"u\[1\] \(lower 2, upper 1\)"),
        ("{ lower = nan }", "NaN"),
    ],
)
def test_bad_bounds_in_a_file_are_named(read, value, words):
    with pytest.raises((ValueError, TypeError), match=words):
        read(bounds=value)


def test_adaptive_updates_and_the_weighted_discrepancy_have_keys(read):
    plan = read('[iterate]\nsteps = 9\ndt = "adaptive"\nfailed = "resample"\n[stop]\ndiscrepancy = true').plan
    assert plan.options == {"steps": 9, "dt": "adaptive", "failed": "resample", "stop": [ek.Discrepancy()]}
