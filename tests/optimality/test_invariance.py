"""The verdict and the error bars do not depend on units, origins, orders or the width of the start."""

import invariance
import pytest

PROBLEMS = {plain.name: plain for plain in invariance.problems(None, None)}
QUICK = ["HS11", "HS32", "HS53"]


@pytest.mark.parametrize("change", invariance.CHANGES)
@pytest.mark.parametrize("name", QUICK)
def test_a_restated_problem_has_the_same_optimum_and_errors(name, change):
    kind, said = invariance.outcome(PROBLEMS[name], change, seed=0)
    assert kind == "right", said


@pytest.mark.long
def test_with_every_change_at_once_none_is_falsely_converged():
    kinds = [invariance.outcome(plain, "all", seed=1)[0] for plain in PROBLEMS.values()]
    assert set(kinds) <= {"right", "not converged"} and kinds.count("right") >= 0.9 * len(kinds)


def test_the_sweep_can_tell_a_wrong_point():
    plain = PROBLEMS["HS11"]
    u, grain = invariance.fitted(plain, "none", 0)[1:3]
    assert invariance.is_optimum(plain, u, grain)
    assert not invariance.is_optimum(plain, u + 0.1 * abs(u) * [0, 1], grain)
    assert not invariance.is_optimum(plain, u - 0.1 * abs(u) * [0, 1], grain)
