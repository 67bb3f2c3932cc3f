"""Dense output and events, on every method."""

import pickle

import numpy as np
import pytest
import small
from methods import ADAPTIVE, ALL, with_steps
from reference import for_quadratic, relative_error
from scipy.optimize import brentq

import enkf_dae as ek

PROBLEM, ENSEMBLE = small.setup()
TIMES = np.array([1e-4, 0.013, 0.21, 0.7, 2.9])
EXACT = for_quadratic(PROBLEM, small.NOISE).solve(ENSEMBLE, TIMES)[0]


def solve(t_final=3.0, method="dop853", **options):
    return ek.solve(PROBLEM, ENSEMBLE, t_final, method=method, **options)


@pytest.mark.parametrize("method", ALL)
def test_dense_output_gives_what_output_times_give(method):
    chosen = ek.IMEX(step_fraction=0.05) if method == "imex" else with_steps(method, 100, project=True)
    dense, sampled = solve(method=chosen, dense_output=True), solve(method=chosen, t_eval=TIMES)
    members = dense.at(TIMES)
    np.testing.assert_allclose(members, sampled.ensemble[:-1], atol=1e-10)
    assert relative_error(members, EXACT) <= (2e-2 if method == "imex" else 1e-5)
    assert np.abs((members**2).sum(axis=2) / 2 - 1).max() <= 1e-10
    np.testing.assert_array_equal(dense.at([3.0, 0.0]), [sampled.ensemble[-1], ENSEMBLE])
    np.testing.assert_array_equal(dense.at(0.21), members[2])


def test_dense_output_survives_saving_pickling_and_resuming(tmp_path):
    path = tmp_path / "run.npz"
    part = solve(dense_output=True, rtol=1e-9, checkpoint=path, callback=lambda step: step.t > 0.1)
    assert relative_error(part.at(TIMES[:2]), EXACT[:2]) <= 1e-8
    with pytest.raises(ValueError, match="different dense_output"):
        solve(rtol=1e-9, checkpoint=path)
    whole = solve(dense_output=True, rtol=1e-9, checkpoint=path)
    assert relative_error(whole.at(TIMES), EXACT) <= 1e-8
    for copy in (ek.load(path), pickle.loads(pickle.dumps(whole))):
        np.testing.assert_array_equal(copy.at(TIMES), whole.at(TIMES))


def test_dense_output_covers_restarts_and_a_run_that_fails():
    solution = solve(1e5, dense_output=True, rtol=1e-8)
    assert solution.stats.restarts
    times = np.geomspace(1, 9e4, 12)
    assert relative_error(solution.at(times), for_quadratic(PROBLEM, small.NOISE).solve(ENSEMBLE, times)[0]) <= 1e-7
    failed = solve(method=ek.DOP853(max_steps=3), dense_output=True, on_failure="return")
    assert failed.status == "step_limit" and relative_error(failed.at(1e-4), EXACT[0]) <= 1e-6


def test_dense_output_of_a_run_that_never_steps():
    np.testing.assert_array_equal(solve(dense_output=True, stop=ek.Discrepancy(1e9)).at(0), ENSEMBLE)
    with pytest.warns(UserWarning, match="Nothing can move"):
        still = ek.solve(PROBLEM, ENSEMBLE[:2], 1.0, dense_output=True)
    np.testing.assert_allclose(still.at(0.4), ENSEMBLE[:2], atol=1e-14)


@pytest.mark.parametrize(
    ("t", "message"), [(-1e-9, "between 0"), (0.11, "end of the run"), (np.nan, "nan"), ([[0]], "vector")]
)
def test_a_time_outside_the_run_is_refused(t, message):
    with pytest.raises(ValueError, match=message):
        solve(0.1, dense_output=True).at(t)


def test_without_dense_output_the_error_says_how_to_get_it():
    with pytest.raises(ValueError, match="dense_output=True"):
        solve(0.1).at(0.05)


@pytest.mark.parametrize("method", ADAPTIVE)
def test_an_event_is_located_where_the_reference_has_it(method):
    level = np.linalg.norm(EXACT[3] - ENSEMBLE)

    def near(t, members):
        return level - np.linalg.norm(members - ENSEMBLE)

    solution = solve(method=method, stop=ek.Event(near), t_eval=[0.2, 2.0])
    assert (solution.status, solution.success, len(solution.t)) == ("event", True, 2)
    assert solution.t[-1] == pytest.approx(0.7, rel=1e-4)
    assert -1e-8 < near(0, solution.ensemble[-1]) <= 0
    assert "Event 0, near," in solution.message


@pytest.mark.parametrize(("direction", "expected"), [(0, 0), (-1, 0), (1, 1)])
@pytest.mark.parametrize("method", ["dop853", ek.IMEX(dt=1.0)])
def test_an_event_has_a_direction_and_two_changes_in_one_step_are_seen(method, direction, expected):
    times = solve(method=method).history.t
    longest = np.argmax(np.diff(times))
    roots = np.interp([0.1, 0.9], [0, 1], times[longest : longest + 2])
    event = ek.Event(lambda t, members: np.prod(t - roots), direction)
    assert solve(method=method, stop=event).t[-1] == pytest.approx(roots[expected], rel=1e-8)


def test_the_earliest_rule_ends_the_run_and_a_zero_at_the_start_does_not_count():
    level = solve(0.5).misfit[-1]
    rules = [ek.Event(lambda t, u: t - 0.51), ek.Event(lambda t, u: t), ek.Discrepancy(level)]
    assert solve(stop=rules).status == "discrepancy"
    earlier = solve(stop=[*rules, ek.Event(lambda t, u: np.cos(t / 0.49 * np.pi / 2))])
    assert "Event 2 " in earlier.message and earlier.t[-1] == pytest.approx(0.49)


def test_an_event_matches_the_closed_form_and_the_filter_stops_after_its_update():
    problem, start = ek.Problem([[1.0]], [3.0], noise_std=1), [[0.0], [1.0], [0.5]]
    event = ek.Event(lambda t, members: members.max() - 2)
    exact = brentq(lambda t: 1 - 2 / np.sqrt(1 + t / 3), 0, 100)
    assert ek.solve(problem, start, 100, stop=event, rtol=1e-10).t[-1] == pytest.approx(exact, rel=1e-8)
    discrete = ek.iterate(problem, start, 100, stop=event)
    assert discrete.status == "event" and discrete.ensemble[-2].max() < 2 < discrete.ensemble[-1].max()


def test_a_checkpoint_knows_its_event(tmp_path):
    path = tmp_path / "run.npz"
    first = solve(stop=ek.Event(lambda t, u: t - 0.5), checkpoint=path)
    assert solve(stop=ek.Event(lambda t, u: t - 0.5), checkpoint=path).stats == first.stats
    for other in (ek.Event(lambda t, u: t - 0.6), ek.Event(lambda t, u: t - 0.5, 1), None):
        with pytest.raises(ValueError, match=r"Cannot resume.*event"):
            solve(stop=other, checkpoint=path)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ek.Event(1.0), "callable"),
        (lambda: ek.Event(max, 2), "direction"),
        (lambda: ek.Event(lambda t, u: t > 1), "True or False"),
        (lambda: ek.Event(lambda t, u: u[0]), r"one number.*shape \(4,\)"),
        (lambda: ek.Event(lambda t, u: np.sqrt(1 - t) + 1), "returned NaN"),
        (lambda: ek.Event(lambda t, u: None), "None"),
    ],
)
def test_a_bad_event_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(stop=make())


def test_an_event_may_start_at_zero_in_any_entry_or_be_infinite():
    events = [ek.Event(lambda t, u, where=where: u[where] - ENSEMBLE[where]) for where in np.ndindex(ENSEMBLE.shape)]
    assert solve(1e-3, stop=events).status == "finished"
    assert solve(stop=ek.Event(lambda t, u: np.inf if t < 0.5 else -1.0)).t[-1] == pytest.approx(0.5)
