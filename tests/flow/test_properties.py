"""Properties of every run, on problems drawn at random."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from reference import relative_error

import enkf_dae as ek


@st.composite
def cases(draw):
    """Return a random generator, a linear model, data, a quadric with feasible members, and options."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    unknowns, outputs, members = draw(st.integers(2, 7)), draw(st.integers(1, 6)), draw(st.integers(4, 10))
    shape = rng.standard_normal((unknowns, unknowns))
    quadric = ek.QuadraticEquality(shape @ shape.T + np.eye(unknowns), rng.standard_normal(unknowns), -2.0)
    problem = ek.Problem(
        rng.standard_normal((outputs, unknowns)), rng.standard_normal(outputs), noise_std=1, constraint=quadric
    )
    options = {"t_final": 1.0, "inflation": draw(st.sampled_from([0.0, 0.1])), "t_eval": [0.3, 1.0]}
    options["method"] = draw(st.sampled_from([None, "dop853", ek.IMEX(step_fraction=0.2)]))
    return rng, problem, problem.project(rng.standard_normal((members, unknowns))), options


@given(cases())
def test_returned_members_are_feasible_and_in_the_span(case):
    _, problem, ensemble, options = case
    members = np.vstack(ek.solve(problem, ensemble, **options).ensemble)
    (rule,) = problem.constraints
    assert np.abs(np.vecdot(members @ rule.A, members) / 2 + members @ rule.b + rule.c).max() <= 1e-12
    directions, moves = (ensemble[1:] - ensemble[0]).T, (members - ensemble[0]).T
    assert np.abs(directions @ np.linalg.lstsq(directions, moves)[0] - moves).max() <= 1e-11


@given(cases())
def test_the_order_of_the_members_does_not_matter(case):
    rng, problem, ensemble, options = case
    order = rng.permutation(len(ensemble))
    plain, shuffled = (ek.solve(problem, members, **options) for members in (ensemble, ensemble[order]))
    assert relative_error(shuffled.ensemble, plain.ensemble[:, order]) <= 2e-5


@given(cases())
def test_an_affine_change_of_variables_does_not_matter(case):
    rng, problem, ensemble, options = case
    size, (rule,) = ensemble.shape[1], problem.constraints
    # u = change @ v + shift
    change = np.linalg.qr(rng.standard_normal((size, size)))[0] * 10 ** rng.uniform(-3, 3, size)
    shift = rng.standard_normal(size)
    constant = shift @ rule.A @ shift / 2 + rule.b @ shift + rule.c
    quadric = ek.QuadraticEquality(change.T @ rule.A @ change, change.T @ (rule.A @ shift + rule.b), constant)
    changed = ek.Problem(
        problem.forward @ change, problem.data - problem.forward @ shift, noise_std=1, constraint=quadric
    )
    plain = ek.solve(problem, ensemble, **options)
    moved = ek.solve(changed, np.linalg.solve(change, (ensemble - shift).T).T, **options)
    assert relative_error(moved.ensemble @ change.T + shift, plain.ensemble) <= 2e-5
    assert relative_error(moved.multipliers, plain.multipliers) <= 2e-3


@given(cases())
def test_a_saved_solution_loads_whole(tmp_path_factory, case):
    _, problem, ensemble, options = case
    solution, path = ek.solve(problem, ensemble, **options), tmp_path_factory.mktemp("saved") / "run.npz"
    solution.save(path)
    loaded = ek.load(path)
    for name, value in vars(solution).items():
        if name in ("history", "prediction"):
            np.testing.assert_equal(vars(getattr(loaded, name)), vars(value))
        else:
            np.testing.assert_equal(getattr(loaded, name), value)
