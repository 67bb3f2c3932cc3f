"""A user's flow is integrated as accurately as the paper's, with all that goes with that."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scripts
from methods import ALL, FIXED, marked, with_steps
from numpy.testing import assert_allclose, assert_array_equal
from own import BOTH, SPHERE, Papers, Wandering, flow, linear, problem
from scipy.integrate import solve_ivp
from scripts import DATA, MATRIX, NOISE, PLANE, SIZE

import enkf_dae as ek

START = scripts.members(3)
EXACT = scripts.integrate(scripts.wandering, START, 3.0)
EARLY = scripts.integrate(scripts.wandering, START, 0.5)[0]


def solve(t_final=3.0, **options):
    return ek.solve(problem(), START, t_final, **{"dynamics": Wandering(), "method": "dop853"} | options)


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-9])
@pytest.mark.parametrize("forward", [MATRIX, scripts.model], ids=["matrix", "callable"])
@pytest.mark.parametrize("method", marked("ida", "dop853", "radau5"))
def test_a_flow_that_depends_on_time_and_leaves_the_span(method, forward, rtol):
    members, multipliers = EXACT if callable(forward) else scripts.integrate(scripts.wandering, START, 3.0, linear)
    run = ek.solve(problem(forward), START, 3.0, dynamics=Wandering(), method=method, rtol=rtol)
    assert np.linalg.matrix_rank(np.vstack([START, members]) - START[0]) > 2
    assert np.abs(run.ensemble[-1] - members).max() <= 10 * rtol * np.abs(members).max()
    assert np.abs(run.multipliers[-1] - multipliers).max() <= 300 * rtol * np.abs(multipliers).max()
    assert np.abs(problem().constraint_values(run.ensemble[-1])).max() <= 1e-14
    assert run.warnings == [] and run.options["dynamics"] == "Wandering"


@pytest.mark.parametrize("method", ALL)
def test_every_method_runs_it(method):
    chosen = ek.IMEX(order=4, dt=0.02) if method == "imex" else with_steps(method, 8 if method == FIXED[0] else 40)
    assert_allclose(solve(0.5, method=chosen).ensemble[-1], EARLY, atol=1e-4)


@pytest.mark.parametrize("formulation", ["index1", "unstabilized", "index2", "ggl"])
@pytest.mark.parametrize("dynamics", [Wandering(), ek.flows.Localized(0.5 + 0.5 * np.eye(SIZE)), ek.flows.SquareRoot()])
@pytest.mark.parametrize("forward", [MATRIX, scripts.model], ids=["matrix", "callable"])
def test_the_jacobian_is_that_of_the_residual(forward, dynamics, formulation):
    derivative = {"forward_jac": scripts.model_jac} if callable(forward) else {}
    given = problem(forward, prior_mean=np.ones(SIZE), prior_std=2.0, **derivative)
    dae = ek.EnsembleDAE(given, scripts.members(4), dynamics=dynamics, formulation=formulation, log_time=True)
    v, h = np.random.default_rng(0).standard_normal(dae.size), 1e-5
    ahead, behind = (dae.residual(0.7, dae.z0 + s * v, dae.zp0 + 3 * s * v) for s in (h, -h))
    expected = (ahead - behind) / (2 * h)
    assert_allclose(dae.jacobian_product(0.7, dae.z0, 3.0, v), expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("keeps_span", [False, True])
@pytest.mark.parametrize("forward", [MATRIX, scripts.model], ids=["matrix", "callable"])
@pytest.mark.parametrize("method", marked("ida", "dop853"))
def test_the_papers_flow_written_by_a_user_is_the_built_in_one(method, forward, keeps_span):
    mine, start = Papers(), scripts.members(8)
    mine.keeps_span = keeps_span
    own, built_in = (ek.solve(problem(forward), start, 100.0, method=method, dynamics=one) for one in (mine, None))
    assert_allclose(own.ensemble, built_in.ensemble, atol=5e-6)
    assert_allclose(own.multipliers, built_in.multipliers, atol=1e-3 * np.abs(built_in.multipliers).max())
    assert own.stats.steps <= 1.5 * built_in.stats.steps


def test_a_plane_that_hides_in_a_function_holds_by_itself_too():
    rows = ek.NonlinearEquality(lambda u: [u @ PLANE + u @ u / 2 - 1, u @ u / 2 - 1])
    own, built_in = (ek.solve(problem(MATRIX, rows), scripts.members(8), 5.0, dynamics=one) for one in (Papers(), None))
    assert_allclose(own.ensemble, built_in.ensemble, atol=5e-6)


def test_the_square_root_flow_reaches_the_kalman_posterior():
    start = np.random.default_rng(1).standard_normal((9, SIZE))
    prior = scripts.covariance(start)
    gain = prior @ MATRIX.T @ np.linalg.inv(MATRIX @ prior @ MATRIX.T + NOISE**2 * np.eye(4))
    run = ek.solve(problem(MATRIX, None), start, 1.0, dynamics=ek.flows.SquareRoot(), rtol=1e-10)
    assert_allclose(run.mean[-1], start.mean(axis=0) + gain @ (DATA - MATRIX @ start.mean(axis=0)), atol=1e-9)
    assert_allclose(run.covariance[-1], prior - gain @ MATRIX @ prior, atol=1e-9)


def test_localisation_reaches_a_misfit_that_the_span_does_not_allow():
    places, rng = np.linspace(0, 1, 40), np.random.default_rng(0)
    truth = np.sin(9 * places)
    blur = np.exp(-((places[::2, None] - places) ** 2) / 1e-3)
    given = ek.Problem(
        blur, blur @ truth, noise_std=0.1, constraint=ek.QuadraticEquality(np.eye(40), c=-truth @ truth / 2)
    )
    start = given.project(rng.standard_normal((6, 40)))
    local = ek.solve(given, start, 10.0, dynamics=ek.flows.Localized(ek.flows.gaspari_cohn(places, 0.1)), rtol=1e-4)
    within = np.linalg.lstsq(blur @ (start - start[0]).T, blur @ (truth - start[0]))[0] @ (start - start[0]) + start[0]
    assert local.misfit[-1] < 0.01 * np.sum((blur @ (within - truth)) ** 2)
    assert np.abs(given.constraint_values(local.ensemble[-1])).max() <= 1e-13


def test_the_taper_has_the_published_values():
    distances = np.array([0.0, 0.5, 1.0, 1.5, 2.0, 2.5])
    outer = 1.5**5 / 12 - 1.5**4 / 2 + 5 / 8 * 1.5**3 + 5 / 3 * 1.5**2 - 5 * 1.5 + 4 - 2 / (3 * 1.5)
    assert_allclose(ek.flows.gaspari_cohn([0.0], 2.0, distances)[0], [1, 263 / 384, 5 / 24, outer, 0, 0], atol=1e-14)
    points = np.random.default_rng(0).random((60, 3))
    taper = ek.flows.gaspari_cohn(points, 0.5)
    assert np.linalg.eigvalsh(taper)[0] > 0
    assert_array_equal(ek.flows.gaspari_cohn(points, 0.5, sparse=True).toarray(), taper)


def fading(t, u, outputs):
    added = 0.3 / (1 + t) * scripts.covariance(scripts.members(8))
    gradients = np.array([(g - DATA) @ scripts.model_jac(v) for v, g in zip(u, outputs, strict=True)]) / NOISE**2
    return scripts.kalman(u, outputs) - gradients @ added, scripts.covariance(u) + added


@pytest.mark.parametrize("dynamics", [None, Papers()], ids=["built-in", "own"])
@pytest.mark.parametrize("method", marked("ida", "dop853"))
def test_an_inflation_that_depends_on_time(method, dynamics):
    start = scripts.members(8)
    given, options = problem(forward_jac=scripts.model_jac), {"inflation": lambda t: 0.3 / (1 + t), "rtol": 1e-8}
    run = ek.solve(given, start, 5.0, method=method, dynamics=dynamics, **options)
    assert_allclose(run.ensemble[-1], scripts.integrate(fading, start, 5.0, planes=())[0], atol=1e-7)


def test_an_inflation_may_start_at_zero_and_end_there():
    def pulse(t):
        return max(t * (1 - t), 0.0) ** 3

    first, second = (
        ek.solve(problem(), scripts.members(8), 3.0, inflation=pulse, dynamics=one) for one in (None, Papers())
    )
    assert_allclose(first.ensemble, second.ensemble, atol=1e-5)


def contracting(t, u, outputs):
    return scripts.kalman(u, outputs) - 1e4 * (u - u.mean(axis=0) - OFFSETS) + np.sin(t) * scripts.TILT, np.eye(SIZE)


def repelling(t, u, outputs):
    gaps = u[:, None] - u
    push = (gaps * np.exp(-(gaps**2).sum(axis=2, keepdims=True) / 0.1)).sum(axis=1)
    return 300 * (push - 0.3 * (u - np.array([1, 0, 0.8, 0.3, 0.01 * t])) * np.arange(1, 6) ** 2), np.eye(SIZE)


OFFSETS = scripts.members(4) - scripts.members(4).mean(axis=0)


@pytest.mark.ida
@pytest.mark.parametrize("stiff", [contracting, repelling])
def test_a_stiff_flow_does_not_make_ida_crawl(stiff):
    mine = flow(lambda state: stiff(state.t, state.members, state.outputs)[0], lambda state: np.eye(SIZE))
    run = ek.solve(problem(), scripts.members(4), 10.0, dynamics=mine, method="ida")
    exact = scripts.integrate(stiff, scripts.members(4), 10.0, method="LSODA", rtol=1e-10)[0]
    assert_allclose(run.ensemble[-1], exact, atol=1e-5)
    assert run.stats.steps < 1000


@pytest.mark.ida
@pytest.mark.parametrize("options", [{}, {"bounds": (-0.7, None)}], ids=["equalities", "bounds"])
def test_the_judge_finds_it_converged_only_at_the_optimum(options):
    given, start = problem(MATRIX, **options), scripts.members(8)
    start = given.project(start)
    descent = flow(lambda state: -state.gradients, lambda state: np.eye(SIZE))
    astray = flow(lambda state: 0.5 - state.gradients - state.members**3, lambda state: np.eye(SIZE))
    right, wrong = (ek.solve(given, start, 1e4, dynamics=one) for one in (descent, astray))
    assert right.converged and not wrong.converged and wrong.spread[-1] < 1e-10
    assert_allclose(right.estimate, ek.minimize(given, 1.01 * right.estimate).estimate, atol=1e-5)
    assert right.stats.steps < 1500
    merged, near = (given.project(right.estimate + size * scripts.members(8)) for size in (0.0, 1e-3))
    again, other = (ek.solve(given, members, 1e4, dynamics=astray).estimate for members in (merged, near))
    assert_allclose(again, other, atol=1e-5)
    assert np.abs(again - right.estimate).max() > 1e-3


@pytest.mark.parametrize("size", [1e-14, 1e-13, 1e-12, 1e-11, 1e-9, 1e-6])
def test_a_narrow_start_is_followed_or_refused(size):
    given, descent = problem(MATRIX), flow(lambda state: -state.gradients, lambda state: np.eye(SIZE))
    merged, narrow = (given.project(START[0] + share * scripts.members(8)) for share in (0.0, size))
    try:
        run = ek.solve(given, narrow, 0.01, dynamics=descent, method="dop853")
    except (ValueError, ek.IntegrationError) as error:
        assert "Spread the members more widely" in str(error)
    else:
        exact = ek.solve(given, merged, 0.01, dynamics=descent, method="dop853")
        assert_allclose(run.ensemble[-1], exact.ensemble[-1], atol=1e-5)


@pytest.mark.parametrize(
    "method", [*marked("ida", "dop853"), pytest.param(ek.IDA(formulation="complementarity"), marks=pytest.mark.ida)]
)
def test_inequalities_hold_it_as_they_hold_the_papers(method):
    start, speeds = np.array([[1.0, 2.0], [2.0, 0.5], [0.3, 1.0]]), np.array([1.0, 3.0])
    given = ek.Problem(np.eye(2), [-1.0, 1.0], noise_std=1.0, bounds=(0, None))
    mine = flow(lambda s: -(1 + np.sin(s.t) / 2) * s.gradients * speeds, lambda s: np.diag(speeds))

    def rate(t, u):
        return np.maximum(
            -(1 + np.sin(t) / 2) * (u.reshape(3, 2) - [-1, 1]) * speeds, -3 * u.reshape(3, 2) / (t + 1 / 6)
        ).ravel()

    exact = solve_ivp(rate, (0, 2), start.ravel(), rtol=1e-12, atol=1e-13).y[:, -1].reshape(3, 2)
    run = ek.solve(given, start, 2.0, dynamics=mine, method=method, rtol=1e-8)
    assert_allclose(run.ensemble[-1], exact, atol=2e-7)
    assert (run.bound_multipliers[-1, :, 0] < 0).all()


def test_an_unknown_that_bounds_fix_stays_fixed():
    lower, upper = np.array([-9, -9, -9, -9, 0.2]), np.array([9, 9, 9, 9, 0.2])
    given = problem(constraint=SPHERE, bounds=(lower, upper))
    start = given.project(scripts.members(4))
    run = ek.solve(given, start, 1.0, dynamics=ek.flows.Localized(np.eye(SIZE)))
    assert (run.ensemble[-1, :, 4] == 0.2).all() and run.misfit[-1] < run.misfit[0]
    with pytest.raises(ValueError, match="moves unknown 4, which its bounds fix"):
        ek.solve(given, start, 1.0, dynamics=flow(lambda s: -s.members))


@pytest.mark.parametrize("method", marked("ida", "dop853"))
def test_verify_events_dense_output_and_executors(method):
    run = solve(method=method, verify=True, dense_output=True)
    assert (np.abs(run.ensemble[-1] - EXACT[0]).max(axis=0) <= run.error[-1]).all() and run.error.max() < 1e-5
    middle = scripts.integrate(scripts.wandering, START, 0.3)[0]
    assert_allclose(run.at(0.3), middle, atol=1e-7)
    with ThreadPoolExecutor(2) as pool:
        stopped = solve(method=method, executor=pool, stop=ek.Event(lambda t, u: u[0, 0] - middle[0, 0]))
    assert stopped.status == "event" and stopped.t[-1] == pytest.approx(0.3, rel=1e-4)


def test_a_checkpoint_resumes_and_notices_another_flow(tmp_path):
    class Scaled(Wandering):
        def __init__(self, early=1.0, late=0.0, width=1.0):
            self.early, self.late, self.width = early, late, width

        def drive(self, state):
            return (self.early + self.late * state.t) * super().drive(state)

        def metric(self, state):
            return self.width * super().metric(state)

    path = tmp_path / "run.npz"
    solve(1.0, dynamics=Scaled(), checkpoint=path)
    for other in (Scaled(early=1.001), Scaled(late=0.001), Scaled(width=1.001)):
        with pytest.raises(ValueError, match="the flow is not the same"):
            solve(dynamics=other, checkpoint=path)
    with pytest.raises(ValueError, match="different dynamics"):
        solve(dynamics=None, checkpoint=path)
    assert_allclose(solve(dynamics=Scaled(), checkpoint=path).ensemble[-1], EXACT[0], atol=1e-5)
    solve(1.0, dynamics=None, inflation=lambda t: 1 / (1 + t), checkpoint=tmp_path / "fading.npz")
    with pytest.raises(ValueError, match="the flow is not the same"):
        solve(dynamics=None, inflation=lambda t: 1 / (1 + t) ** 2, checkpoint=tmp_path / "fading.npz")


def test_a_state_computes_only_what_is_asked_for_and_is_read_only():
    wide = ek.Problem(lambda u: u[:3], np.ones(3), noise_std=1.0)
    start = np.random.default_rng(0).standard_normal((4, 200_000))
    run = ek.solve(wide, start, 0.1, dynamics=ek.flows.SquareRoot(), method="dop853", rtol=1e-3)
    assert run.stats.forward_evaluations < 4 * (run.stats.residuals + 5)
    with pytest.raises(ValueError, match="read-only"):
        solve(dynamics=flow(lambda state: state.members.__imul__(2)))
    with pytest.raises(AttributeError, match="read-only"):
        solve(dynamics=flow(lambda state: setattr(state, "t", 1.0)))


SKEW = np.eye(SIZE) + 0.1 * np.eye(SIZE, k=1)
FAULTS = {
    "must return shape \\(3, 5\\).*transposed": flow(lambda s: s.kalman_drive.T),
    "metric must return shape \\(5, 5\\)": flow(metric=lambda s: np.ones(SIZE)),
    "drive returned nan for member 0": flow(lambda s: s.members * np.nan),
    "metric returned inf": flow(metric=lambda s: np.full((SIZE, SIZE), np.inf)),
    "not symmetric: M\\[0, 1\\] = 0.1": flow(metric=lambda s: SKEW),
    "not positive semidefinite": flow(metric=lambda s: np.diag([1, 1, 1, 1, -1e-9])),
    "metric is not positive semidefinite": ek.flows.Localized(2 - np.eye(SIZE)),
    "drive leaves the span .* keeps_span": flow(lambda s: s.kalman_drive + 1e-7 * s.members**2, keeps_span=True),
    "metric leaves the span": flow(metric=lambda s: np.eye(SIZE), keeps_span=True),
    "points across a linear constraint": flow(lambda s: s.kalman_drive + PLANE),
    "drive_change is not the derivative": flow(
        lambda s: -s.members, drive_change=lambda self, s, change: change.members
    ),
    "taper must have shape": ek.flows.Localized(np.eye(3)),
}


@pytest.mark.parametrize("text", FAULTS)
def test_a_fault_at_the_start_is_named(text):
    with pytest.raises(ValueError, match=text):
        solve(dynamics=FAULTS[text])


@pytest.mark.parametrize("method", marked("ida", "dop853"))
@pytest.mark.parametrize(
    ("text", "late"),
    [
        ("returned nan", {"dynamics": flow(lambda s: s.kalman_drive * np.sqrt(1 - s.t))}),
        ("not symmetric", {"dynamics": flow(metric=lambda s: SKEW if s.t > 1 else np.eye(SIZE))}),
        ("keeps_span", {"dynamics": flow(lambda s: s.kalman_drive + max(s.t - 1, 0) * PLANE, keeps_span=True)}),
        ("inflation returned -", {"dynamics": None, "inflation": lambda t: 1 - t}),
    ],
)
def test_a_later_fault_ends_the_run_there(text, late, method):
    run = solve(method=method, on_failure="return", **late)
    assert run.status == "bad_value" and text in run.message and run.t[-1] == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize("method", marked("ida", "dop853", "radau5"))
def test_a_users_exception_arrives_as_itself(method):
    error = KeyError("mine")

    def drive(state):
        if state.t > 1:
            raise error
        return state.kalman_drive

    with pytest.raises(KeyError) as caught:
        solve(method=method, dynamics=flow(drive))
    assert caught.value is error and 0 < error.solution.t[-1] <= 1


def test_what_is_no_flow_is_refused():
    with pytest.raises(TypeError, match=r"Write Wandering\(\)"):
        solve(dynamics=Wandering)
    with pytest.raises(TypeError, match="returned None"):
        solve(dynamics=flow(lambda state: None))


def test_a_subclass_does_not_inherit_the_derivative_of_another_drive():
    class Faster(ek.flows.SquareRoot):
        def drive(self, state):
            return 2 * super().drive(state)

    given, start = problem(MATRIX, BOTH), scripts.members(8)
    fast, plain = (ek.solve(given, start, t, dynamics=one) for t, one in ((1, Faster()), (2, ek.flows.SquareRoot())))
    assert_allclose(fast.ensemble, plain.ensemble, atol=1e-5)


@pytest.mark.parametrize("method", marked("ida", "dop853"))
def test_a_pulse_after_a_rest_is_not_stepped_over(method):
    pulse = flow(lambda s: np.full((3, SIZE), np.exp(-(((s.t - 5) / 0.3) ** 2)) / 0.3))
    run = ek.solve(problem(MATRIX, None), START, 10.0, dynamics=pulse, method=method)
    assert_allclose(run.ensemble[-1], START + np.sqrt(np.pi), atol=1e-5)


@pytest.mark.parametrize("options", [{"bounds": (0, None)}, {"constraint": ek.QuadraticEquality([1, 1], c=-0.5)}])
def test_the_scale_of_a_metric_changes_only_the_multipliers(options):
    given = ek.Problem(np.eye(2), [1.0, 2.0], noise_std=1.0, **options)
    start = given.project([[3.0, 3.5], [3.2, 2.9], [2.7, 3.0]])
    first, *others = (
        ek.solve(given, start, 5.0, dynamics=flow(lambda s: s.data - s.members, lambda s, c=c: c * np.eye(2)))
        for c in (1.0, 1e-6, 1e-16)
    )
    for other in others:
        assert_allclose(other.ensemble, first.ensemble, atol=1e-5)
