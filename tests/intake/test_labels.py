"""Labels are matched or refused, in whichever container they come."""

from collections import deque

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import NonlinearConstraint

import enkf_dae as ek

MEMBERS = np.random.default_rng(0).normal(0.5, 0.1, (12, 2))
ROW = pd.Series({"k": 2.0, "A": 1.0})


def nearest(constraint, **options):
    """The point of A + 2k = 3 that is nearest to (2, 2) is (1.4, 0.8)."""
    problem = ek.Problem(np.eye(2), [2, 2], noise_std=0.1, constraint=constraint, **{"names": ["A", "k"]} | options)
    return ek.minimize(problem, [1, 1]).estimate


@pytest.mark.parametrize(
    "row",
    [ROW, [ROW], ROW.to_frame().T, ROW.to_frame(), dict(ROW), xr.DataArray(ROW), [ROW, 2 * ROW[::-1] / 2]],
    ids=["series", "list", "row", "column", "dict", "xarray", "list in two orders"],
)
def test_a_constraint_follows_its_labels(row):
    np.testing.assert_allclose(nearest(ek.LinearEquality(row, 3)), [1.4, 0.8])


@pytest.mark.parametrize(
    "constraint",
    [
        NonlinearConstraint(lambda u: u[0] + 2 * u[1], -np.inf, 3, lambda u: ROW),
        {"type": "eq", "fun": lambda u: u[0] + 2 * u[1] - 3, "jac": lambda u: ROW},
        NonlinearConstraint(
            lambda u: pd.Series({"sum": u[0] + 2 * u[1], "first": u[0]}), -np.inf, pd.Series({"first": 9, "sum": 3})
        ),
    ],
)
def test_scipys_constraints_follow_their_labels(constraint):
    np.testing.assert_allclose(nearest(constraint), [1.4, 0.8])


def test_one_constraint_serves_problems_with_other_orders():
    constraint = ek.LinearEquality(ROW, 3)
    np.testing.assert_allclose(nearest(constraint, names=["k", "A"]), [0.8, 1.4])
    np.testing.assert_allclose(nearest(constraint), [1.4, 0.8])


def test_other_labels_are_refused():
    with pytest.raises(ValueError, match="differ from those of names: only one has 'A'"):
        nearest(ek.LinearEquality(pd.Series({"k": 2, "a": 1}), 3))


def test_without_names_labels_must_agree():
    problem = ek.Problem(lambda u: u, [2, 2], noise_std=0.1, prior_mean=ROW, prior_std=1.0)
    assert ek.minimize(problem, pd.DataFrame(MEMBERS, columns=["k", "A"])).converged
    with pytest.raises(ValueError, match=r"ensemble differ from those of prior_mean.*names"):
        ek.minimize(problem, pd.DataFrame(MEMBERS, columns=["A", "k"]))
    bare = ek.Problem(np.eye(2), [2, 2], noise_std=0.1)
    with pytest.raises(ValueError, match="inflation_std differ from those of ensemble"):
        ek.solve(bare, pd.DataFrame(MEMBERS, columns=["A", "k"]), 1.0, inflation=1, inflation_std=ROW, method="dop853")
    assert ek.minimize(bare, pd.DataFrame(MEMBERS, columns=["k", "A"])).converged
    with pytest.raises(TypeError, match="no names"):
        ek.minimize(bare, dict(ROW))


def test_the_columns_of_a_design_matrix_may_have_other_names_but_not_ours_in_other_places():
    def fit(columns):
        return ek.Problem(
            pd.DataFrame([[1, 0], [1, 1]], columns=columns), [1, 3], noise_std=1, names=["a", "b"]
        ).forward

    assert fit(["const", "x"]).tolist() == fit(["a", "x"]).tolist() == [[1, 0], [1, 1]]
    with pytest.raises(ValueError, match="labels"):
        fit(["b", "x"])


def test_the_levels_of_a_multiindex_are_matched_by_name():
    index = pd.MultiIndex.from_product([range(2), range(2)], names=["site", "day"])
    data = pd.Series([1.0, 2.0, 3.0, 4.0], index)
    for given in (data, data.unstack()):
        swapped = ek.Problem(lambda u: pd.Series(u, index).swaplevel().sort_index(), given, noise_std=0.1)
        np.testing.assert_allclose(ek.minimize(swapped, np.ones(4)).estimate, [1, 2, 3, 4])


def test_times_that_look_like_a_default_index_are_labels():
    data = pd.Series([1.0, 2.0, 3.0], [0.0, 0.5, 1.0])
    with pytest.raises(ValueError, match=r"only one has 0\.5"):
        ek.minimize(ek.Problem(lambda u: pd.Series(u, [0.0, 1.0, 2.0]), data, noise_std=0.1), np.ones(3))
    assert ek.minimize(ek.Problem(pd.Series, data, noise_std=0.1), np.ones(3)).converged


def after_telling(pack):
    jobs = ek.Filter(ek.Problem(None, pd.Series({"flow": 1.0, "head": 5.0}), noise_std=0.1), MEMBERS, 2)
    jobs.tell(pack(jobs.ask()))
    return jobs.ask()


ALPHABETICAL = sorted(range(12), key=str)


@pytest.mark.parametrize(
    "pack",
    [
        lambda u: [pd.Series({"head": b, "flow": a}) for a, b in u],
        lambda u: deque({"head": b, "flow": a} for a, b in u),
        lambda u: pd.DataFrame(u[ALPHABETICAL], ALPHABETICAL),
        lambda u: pd.DataFrame(u[ALPHABETICAL], [f"job{j}.out" for j in ALPHABETICAL]),
        lambda u: pd.DataFrame(u, range(1, 13)),
        lambda u: pd.DataFrame(u, [0] * 12),
        lambda u: pd.DataFrame(u.T[::-1], ["head", "flow"]),
        lambda u: xr.DataArray(u[::-1, ::-1], {"member": range(11, -1, -1), "what": ["head", "flow"]}),
    ],
)
def test_outputs_that_are_told_follow_their_labels(pack):
    np.testing.assert_array_equal(after_telling(pack), after_telling(np.array))


def test_numbers_that_are_not_the_members_must_be_in_order():
    with pytest.raises(ValueError, match="out of order"):
        after_telling(lambda u: pd.DataFrame(u, sorted(range(1, 13), key=str)))


@pytest.mark.parametrize("pack", [deque, list, tuple, np.ma.array, pd.Series, lambda views: memoryview(views[0].base)])
def test_an_output_is_copied_out_of_the_simulators_buffer(pack):
    buffer = np.zeros(2)

    def model(u):
        buffer[:] = u
        return pack([buffer[0, ...], buffer[1, ...]])

    reused = ek.iterate(ek.Problem(model, [1, 2], noise_std=0.1), MEMBERS, 1)
    np.testing.assert_allclose(
        reused.ensemble, ek.iterate(ek.Problem(np.eye(2), [1, 2], noise_std=0.1), MEMBERS, 1).ensemble
    )


def test_masks_count_inside_a_list_of_data():
    data = [np.ma.masked_equal([1.0, -999], -999), np.array([3.0, 4.0])]
    assert ek.Problem(None, data, noise_std=1).data.tolist() == [1, 3, 4]
    assert ek.Problem(None, [1.0, np.ma.masked, 3.0], noise_std=1).data.tolist() == [1, 3]
