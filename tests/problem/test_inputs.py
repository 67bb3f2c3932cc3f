"""Bad input is refused before any integration, and good input in any form is left alone."""

import importlib.util
import sys

import numpy as np
import pytest
import small
from scipy import optimize, sparse
from small import DATA, MATRIX, SPHERE

import enkf_dae as ek
from enkf_dae.integrators import _sundae

PROBLEM, ENSEMBLE = small.setup()


def poisoned(array, value=np.nan):
    copy = np.array(array, float)
    copy.flat[1] = value
    return copy


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"forward": MATRIX.T}, ValueError, "forward has shape.*transposed"),
        ({"forward": MATRIX[0]}, ValueError, "forward must be a non-empty matrix"),
        ({"forward": poisoned(MATRIX)}, ValueError, r"forward\[0, 1\] is nan"),
        ({"forward": sparse.csr_array(poisoned(MATRIX, np.inf))}, ValueError, "forward.*is inf"),
        ({"forward": MATRIX + 1j}, TypeError, "forward is complex"),
        ({"forward": "model.py"}, TypeError, "forward must hold real numbers"),
        ({"data": poisoned(DATA, np.inf)}, ValueError, r"data\[1\] is inf"),
        ({"data": np.ones((5, 2))}, ValueError, "data has 10 entries. It needs one row per datum"),
        ({"data": [[1, 2], [3]]}, ValueError, "data are 2 sets of the shapes"),
        ({"data": np.ma.masked_less(DATA, np.inf)}, ValueError, "no value to fit"),
        ({"noise_std": None}, ValueError, "exactly one of noise_std"),
        ({"noise_cov": np.eye(5)}, ValueError, "exactly one of noise_std"),
        ({"noise_std": [1, 1, 0, 1, 1]}, ValueError, r"noise_std\[2\] is 0.*make it a constraint"),
        ({"noise_std": -1}, ValueError, "noise_std is -1"),
        ({"noise_std": [1, 2]}, ValueError, "noise_std must be a scalar or have 5 entries"),
        ({"noise_std": None, "noise_cov": np.ones(5)}, ValueError, "pass standard deviations as noise_std"),
        ({"noise_std": None, "noise_cov": np.ones((5, 5))}, ValueError, "noise_cov is not positive definite"),
        ({"noise_std": None, "noise_cov": np.diag([1, 0, 1, 1, 1])}, ValueError, r"noise_cov\[1, 1\] is 0"),
        ({"noise_std": None, "noise_cov": np.tri(5)}, ValueError, "noise_cov is not symmetric"),
        ({"constraint": ek.QuadraticEquality(np.ones(3))}, ValueError, "constraint 0 has 3, forward has 4"),
        ({"constraint": lambda u: u[0]}, TypeError, "Wrap a function as NonlinearEquality"),
        ({"constraint": optimize.NonlinearConstraint(sum, 1, 0)}, ValueError, "No value lies within"),
        ({"forward_jac": small.model_jac}, ValueError, "only to a callable forward"),
        ({"prior_std": 1.0}, ValueError, "need prior_mean"),
        ({"prior_mean": np.zeros(4)}, ValueError, "exactly one of prior_std"),
        ({"prior_mean": np.zeros(3), "prior_std": 1}, ValueError, "prior_mean has 3"),
    ],
)
def test_a_bad_problem_is_named(change, error, message):
    with pytest.raises(error, match=message):
        ek.Problem(**({"forward": MATRIX, "data": DATA, "noise_std": 1.0} | change))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ek.LinearEquality(np.ones((2, 4)), [1, 2, 3]), "b must be a scalar or have 2 entries"),
        (lambda: ek.QuadraticEquality(np.ones((2, 4))), "square matrix or a vector"),
        (lambda: ek.QuadraticEquality(np.ones(4), np.ones(3)), "b must have 4 entries"),
        (lambda: ek.QuadraticEquality(np.ones(4), c=np.nan), "c is nan"),
        (lambda: ek.NonlinearEquality(3), "fun must be callable"),
        (lambda: ek.IDA(formulation="index-2"), "Did you mean 'index2'"),
        (lambda: ek.IDA(max_order=6), "between 1 and 5"),
        (lambda: ek.IDA(project="no"), "project must be True or False"),
        (lambda: ek.Radau5(max_order=3), "max_order"),
        (lambda: ek.DOP853(formulation="index2"), "formulation"),
        (lambda: ek.IMEX(log_time=False), "log_time"),
        (lambda: ek.IMEX(step_fraction=0.5, dt=0.1), "not both"),
        (lambda: ek.Discrepancy(-1), "level must be finite and positive"),
        (lambda: ek.SteadyState(1e6), "at most 0.1"),
        (lambda: ek.Budget(), "needs forward_evaluations, seconds or both"),
        (lambda: ek.problems.elliptic("convx"), "Did you mean 'convex'"),
    ],
)
def test_a_bad_constraint_method_or_rule_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problem": MATRIX}, "problem must be an enkf_dae.Problem"),
        ({"ensemble": ENSEMBLE.T}, "transposed: pass ensemble.T"),
        ({"ensemble": ENSEMBLE[0]}, r"ensemble must have shape \(J, d\)"),
        ({"ensemble": ENSEMBLE[:1]}, "at least two"),
        ({"ensemble": poisoned(ENSEMBLE)}, r"ensemble\[0, 1\] is nan"),
        ({"ensemble": small.SAMPLES}, r"not feasible: member 0.*problem\.project"),
        ({"ensemble": ENSEMBLE * (1 + 1e-4)}, "not feasible"),
        ({"ensemble": small.SAMPLES, "multipliers": "shared"}, r"mean of A\(u\).*problem\.project"),
        ({"t_final": 0}, "t_final must be finite and positive"),
        ({"t_final": np.inf}, "t_final must be finite"),
        ({"t_final": (0, 1)}, "t_final must be a number"),
        ({"t_eval": [0.5, 0.2]}, "strictly increasing"),
        ({"t_eval": [0.5, 2]}, "between 0 and t_final"),
        ({"rtol": 1e-20}, "rtol must be between"),
        ({"atol": [1e-6, 1e-6]}, "atol must be a scalar or have 4 entries"),
        ({"inflation": -0.1}, "inflation must be finite and zero or positive"),
        ({"method": "IDA"}, "Did you mean 'ida'"),
        ({"method": ek.IDA}, "method must be a name"),
        ({"method": "imex", "rtol": 1e-6}, "cannot honour rtol or atol"),
        ({"method": "imex", "multipliers": "frozen"}, "cannot be frozen"),
        ({"multipliers": np.ones(3)}, r"multipliers must have shape \(9, 1\)"),
        ({"stop": 0.1}, "stop must be a Discrepancy"),
        ({"stop": ek.Budget(forward_evaluations=10)}, "no forward_evaluations to budget"),
        ({"executor": 4}, "executor must be a concurrent.futures.Executor"),
        ({"callback": "print"}, "callback must be callable"),
        ({"on_failure": "ignore"}, "on_failure must be one of"),
    ],
)
def test_a_bad_call_is_named_before_the_model_runs(change, message):
    model = small.Counted(small.model)
    problem = PROBLEM if "stop" in change else small.setup(model)[0]
    with pytest.raises((ValueError, TypeError), match=message):
        ek.solve(**({"problem": problem, "ensemble": ENSEMBLE, "t_final": 1.0} | change))
    assert not model.seen


@pytest.mark.parametrize("rounding", [0, 2e-16])
def test_identical_members_are_refused_once_one_gradient_shows_that_they_are_no_optimum(rounding):
    model = small.Counted(small.model)
    with pytest.raises(ValueError, match="identical"):
        ek.solve(small.setup(model)[0], ENSEMBLE[0] * (1 + rounding * np.arange(5)[:, None]), 1.0)
    assert len(model.seen) <= 2 + 4 * len(ENSEMBLE[0])


def wrong_entry(function):
    def wrong(*arguments):
        value = function(*arguments)
        value[1, 1] += 0.01
        return value

    return wrong


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forward": lambda u: u}, r"forward must return 5 values.*shape \(4,\)"),
        ({"constraint": ek.NonlinearEquality(lambda u: u @ u == 1)}, "True or False.*lhs - rhs"),
        ({"constraint": optimize.NonlinearConstraint(lambda u: u @ u == 1, 0, 0)}, "True or False"),
        ({"forward": lambda u: None}, "The value of forward is None"),
        ({"forward": lambda u: small.model(u).T, "vectorized": True}, r"shape \(9, 5\) here, not \(5, 9\)"),
        ({"forward": lambda u: np.log(MATRIX @ u)}, r"At the start \(t = 0\), forward returned nan.*member 0"),
        ({"forward": small.model, "forward_jac": lambda u: small.model_jac(u).T}, "forward_jac.*transposed"),
        ({"forward": small.model, "forward_jac": wrong_entry(small.model_jac)}, "forward_jac disagrees.*row 1"),
        ({"constraint": ek.NonlinearEquality(small.curves, wrong_entry(small.curves_jac))}, "0's jac disagrees.*row 1"),
        (
            {"constraint": ek.NonlinearEquality(small.curves, small.curves_jac, wrong_entry(small.curves_hess))},
            "0's hess disagrees",
        ),
    ],
)
def test_a_faulty_function_is_named_at_the_start(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ek.solve(*small.setup(**options), 1.0)


def test_a_right_jacobian_of_a_noisy_model_is_accepted():
    problem, ensemble = small.setup(lambda u: small.model(u).astype(np.float32), forward_jac=small.model_jac)
    assert ek.solve(problem, ensemble, 1.0, rtol=1e-4).success


def test_inputs_are_never_modified_and_never_aliased():
    def scribbling(function):
        def call(u):
            value = function(u)
            u[:] = np.nan
            return value

        return call

    data, samples, times = DATA.copy(), small.SAMPLES.copy(), np.array([0, 1 - 1e-15])
    constraint = ek.NonlinearEquality(scribbling(small.curves), scribbling(small.curves_jac))
    problem = ek.Problem(scribbling(small.model), data, noise_std=small.NOISE, constraint=constraint)
    ensemble = problem.project(samples)
    before = ensemble.copy()
    np.testing.assert_array_equal(data, DATA)
    data[:] = 0
    solution = ek.solve(problem, ensemble, 1, t_eval=times)
    np.testing.assert_array_equal(samples, small.SAMPLES)
    np.testing.assert_array_equal(ensemble, before)
    np.testing.assert_array_equal(solution.ensemble[0], before)
    assert times[1] < 1
    clean = small.setup(small.model, ek.NonlinearEquality(small.curves, small.curves_jac))
    np.testing.assert_array_equal(solution.ensemble, ek.solve(*clean, 1).ensemble)


def read_only(array):
    copy = np.array(array, float)
    copy.flags.writeable = False
    return copy


@pytest.mark.parametrize(
    "convert",
    [np.int32, np.float32, lambda a: np.asarray(a).tolist(), read_only, lambda a: np.asfortranarray(np.c_[a])],
    ids=["integer", "float32", "list", "read-only", "column"],
)
def test_every_kind_of_array_gives_the_float64_answer(convert):
    def run(to):
        circle = ek.QuadraticEquality(to([2, 2]), to([0, 0]), -25)
        problem = ek.Problem(to([[1, 2], [0, 1], [3, 1]]), to([9, 4, 11]), noise_std=to([1, 2, 1]), constraint=circle)
        return ek.solve(problem, to([[5, 0], [4, 3], [3, 4], [0, 5]]), 2, t_eval=to([1, 2])).ensemble

    np.testing.assert_array_equal(run(convert), run(np.float64))


@pytest.mark.parametrize("count", [4, 9])
def test_an_ensemble_rounded_to_single_precision_is_feasible_enough(count):
    problem, ensemble = small.setup(constraint=[SPHERE, ek.LinearEquality(np.ones(4), 1)])
    rounded = ek.solve(problem, ensemble[:count].astype(np.float32), 10, inflation=0.1)
    assert np.abs(problem.constraint_values(rounded.ensemble.reshape(-1, 4))).max() <= 1e-13
    np.testing.assert_allclose(
        rounded.ensemble, ek.solve(problem, ensemble[:count], 10, inflation=0.1).ensemble, atol=1e-4
    )


def test_an_unknown_fixed_at_zero_may_carry_rounding_errors():
    problem, ensemble = small.setup(constraint=ek.LinearEquality(np.eye(4)[0], 0))
    ensemble[:, 0] = 1e-17 * np.arange(9)
    assert np.abs(ek.solve(problem, ensemble, 1e6).ensemble[-1, :, 0]).max() <= 1e-16


def test_too_many_saved_ensembles_are_refused_with_the_size_and_the_limit():
    problem = ek.Problem(sparse.eye(10_000), np.ones(10_000), noise_std=1)
    ensemble = np.random.default_rng(0).standard_normal((20, 10_000))
    with pytest.raises(ValueError, match=r"3,000,000 ensembles.* needs [\d,.]+ GB, but the memory limit is .* t_eval"):
        ek.solve(problem, ensemble, 1, t_eval=np.linspace(0, 1, 3_000_000))
    with pytest.raises(ValueError, match="keep_every"):
        ek.iterate(problem, ensemble, 10**10)


@pytest.mark.parametrize("method", ["assimulo-ida", "radau5"])
def test_a_system_too_large_for_a_dense_method_is_refused(method):
    setup = ek.problems.elliptic()
    with pytest.raises(ValueError, match=r"limit is [\d,]+ unknowns. This system has 25,440 .* Use 'ida' or 'dop853'"):
        ek.solve(setup.problem, setup.ensemble, 1, method=method)


@pytest.mark.parametrize("method", ["assimulo-ida", "radau5"])
def test_without_assimulo_the_error_says_how_to_get_it(method, monkeypatch):
    monkeypatch.setitem(sys.modules, "assimulo", None)
    with pytest.raises(ImportError, match=r"conda-forge assimulo.*\[assimulo\]"):
        ek.solve(PROBLEM, ENSEMBLE, 1, method=method)


def test_without_scikit_sundae_the_default_falls_back(monkeypatch):
    monkeypatch.setattr(
        _sundae, "find_spec", lambda name: None if name == "sksundae" else importlib.util.find_spec(name)
    )
    with pytest.warns(UserWarning, match="Using 'dop853'"):
        assert ek.solve(PROBLEM, ENSEMBLE, 1).options["method"] == "dop853"
    with pytest.raises(ImportError, match="pip install scikit-sundae"):
        ek.solve(PROBLEM, ENSEMBLE, 1, method="ida")
