"""The smoother, draws from the prior, and localisation in the filter."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import enkf_dae as ek

pytestmark = pytest.mark.filterwarnings("ignore:The .* leading modes")
PLACES = np.linspace(0, 1, 30)
PRIOR = np.exp(-np.abs(PLACES[:, None] - PLACES) / 0.2)
MATRIX, DATA = np.eye(30)[2::5] + 0.5 * np.eye(30)[3::5], np.sin(np.arange(6.0))
NOISE = 0.01 * (np.eye(6) + 0.4 * np.eye(6, k=1) + 0.4 * np.eye(6, k=-1))
TAPER = ek.flows.gaspari_cohn(PLACES, 0.6, PLACES[2::5])
CURVED = {
    "constraint": ek.NonlinearEquality(lambda u: np.exp(u).mean() - 1.5, lambda u: np.exp(u) / 30),
    "bounds": (-2, 2),
}


def field(forward=MATRIX, **options):
    return ek.Problem(forward, DATA, noise_cov=NOISE, **{"prior_mean": np.zeros(30), "prior_cov": PRIOR} | options)


def model(u):
    return MATRIX @ (u + 0.1 * u**2)


def conditioned(mean, covariance, rows, values, noise):
    gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T + noise)
    return mean + gain @ (values - rows @ mean), covariance - gain @ rows @ covariance


def test_with_modes_and_a_linear_problem_it_is_exact_and_counts_the_prior_once():
    problem = field(constraint=ek.LinearEquality(np.ones(30), 3.0))
    post = ek.sample(problem, problem.draw(31, modes=True), method="smoother")
    mean, covariance = conditioned(*conditioned(np.zeros(30), PRIOR, np.ones((1, 30)), 3.0, 0), MATRIX, DATA, NOISE)
    assert_allclose(post.mean, mean, atol=1e-10)
    assert_allclose(np.cov(post.samples.T, bias=True), covariance, atol=1e-10)
    assert (post.converged, post.effective_size, post.r_hat) == (None, None, None) and "approximate" in post.message
    assert_allclose(post.outputs, post.samples @ MATRIX.T)


def test_modes_are_the_leading_ones_and_say_what_they_leave_out():
    values, vectors = np.linalg.eigh(PRIOR)
    share = f"{1 - values[-7:].sum() / 30:.0%} of the prior's variance"
    with pytest.warns(UserWarning, match=share):
        members = field().draw(8, modes=True)
    assert_allclose(members.mean(axis=0), 0, atol=1e-14)
    assert_allclose(np.cov(members.T, bias=True), vectors[:, -7:] * values[-7:] @ vectors[:, -7:].T, atol=1e-12)
    assert share in ek.sample(field(), members, method="smoother").warnings[0]


def test_a_large_sparse_prior_is_drawn_from():
    size = 1500
    band = sparse.diags_array([0.4, 1.0, 0.4], offsets=[-1, 0, 1], shape=(size, size))
    scale = sparse.diags_array(1 + 5.0 * (np.arange(size) < 4))
    prior = scale @ band @ scale
    problem = ek.Problem(lambda u: u[:1], [0.0], noise_std=1, prior_mean=np.ones(size), prior_cov=prior)
    assert_allclose(np.cov(problem.draw(4000)[:, 4:8].T), prior.toarray()[4:8, 4:8], atol=0.1)
    found = np.linalg.svd(problem.draw(4, modes=True) - 1, compute_uv=False)[:3] ** 2 / 4
    assert_allclose(found, np.linalg.eigvalsh(prior.toarray()[:50, :50])[:-4:-1])
    with pytest.raises(ValueError, match="no prior"):
        ek.Problem(MATRIX, DATA, noise_std=1).draw(5)


def test_a_large_localised_ensemble_has_the_posteriors_spread():
    mean, covariance = conditioned(np.zeros(30), PRIOR, MATRIX, DATA, NOISE)
    post = ek.sample(field(), field().draw(3000), method="smoother", localization=np.ones((30, 6)))
    assert_allclose(post.mean, mean, atol=0.1)
    assert_allclose(post.std, np.sqrt(covariance.diagonal()), rtol=0.08)


@pytest.mark.parametrize("taper", [None, TAPER, sparse.csr_array(TAPER)], ids=["none", "dense", "sparse"])
def test_ask_and_tell_gives_the_same_numbers_and_only_feasible_members(taper, tmp_path):
    problem, path = field(model, **CURVED), tmp_path / "smoother.npz"
    start = problem.draw(12)
    post, smoother = (
        ek.sample(problem, start, method="smoother", localization=taper),
        ek.Smoother(problem, start, localization=taper),
    )
    while not smoother.done:
        smoother.save(path)
        members = (smoother := ek.Smoother.load(path, field(None, **CURVED))).ask()
        assert np.abs(np.exp(members).mean(axis=1) - 1.5).max() < 1e-14 and np.abs(members).max() <= 2
        smoother.tell([model(u) for u in members])
    assert_array_equal(smoother.result.samples, post.samples)
    assert smoother.result.stats.forward_evaluations == post.stats.forward_evaluations == 7 * 12


def test_a_budget_a_checkpoint_and_failed_runs(tmp_path):
    problem, options = field(model), {"method": "smoother", "localization": TAPER, "checkpoint": tmp_path / "s.npz"}
    start = problem.draw(20)
    with pytest.warns(UserWarning, match="2 of 6 updates"):
        ek.sample(problem, start, stop=ek.Budget(forward_evaluations=70), **options)
    assert_array_equal(
        ek.sample(problem, start, **options).samples,
        ek.sample(problem, start, **options | {"checkpoint": None}).samples,
    )
    with pytest.raises(ValueError, match="different localization"):
        ek.sample(problem, start, **options | {"localization": TAPER / 2})
    failing = field(lambda u: model(u) * (np.nan if np.sin(1e4 * u[0]) > 0.9 else 1))
    with pytest.raises(ek.IntegrationError, match="resample"):
        ek.sample(failing, start, method="smoother")
    with pytest.warns(UserWarning, match="runs failed"):
        post = ek.sample(failing, start, method="smoother", failed="resample")
    assert_allclose(post.outputs, [model(u) for u in post.samples])


@pytest.mark.parametrize("taper", [TAPER, sparse.csr_array(TAPER)], ids=["dense", "sparse"])
def test_the_filters_gain_is_tapered(taper):
    u = start = field().draw(5)
    for _ in range(3):
        outputs = np.array([model(v) for v in u])
        joint = np.cov(np.hstack([u, outputs]).T, bias=True)
        u = u + (DATA - outputs) @ (TAPER * (joint[:30, 30:] @ np.linalg.inv(joint[30:, 30:] + NOISE / 0.5))).T
    run = ek.iterate(field(model, prior_mean=None, prior_cov=None), start, 3, 0.5, localization=taper)
    assert_allclose(run.ensemble[-1], u, atol=1e-11)
    assert run.t.tolist() == [0, 0.5, 1, 1.5] and run.stats.forward_evaluations == 20


@pytest.mark.parametrize("dt", [1.0, "adaptive"])
def test_a_localised_filter_stays_feasible_resumes_and_runs_by_ask_and_tell(dt, tmp_path):
    problem, path = field(model, **CURVED), tmp_path / "filter.npz"
    start, options = problem.draw(6), {"localization": TAPER}
    whole = ek.iterate(problem, start, 4, dt, **options)
    assert np.abs(np.exp(whole.ensemble).mean(axis=2) - 1.5).max() < 1e-13 and np.abs(whole.ensemble).max() <= 2
    assert whole.misfit[-1] < ek.iterate(problem, start, 4, dt).misfit[-1] / 2
    ek.iterate(problem, start, 4, dt, checkpoint=path, callback=lambda step: step.steps == 2, **options)
    with pytest.raises(ValueError, match="different localization"):
        ek.iterate(problem, start, 4, dt, checkpoint=path)
    assert_allclose(ek.iterate(problem, start, 4, dt, checkpoint=path, **options).ensemble, whole.ensemble, atol=1e-8)
    told = ek.Filter(problem, start, 4, dt, **options)
    while not told.done:
        told.save(path)
        (told := ek.Filter.load(path, problem)).tell([model(u) for u in told.ask()])
    assert_allclose(told.solution.ensemble, whole.ensemble, atol=1e-8)
    assert told.solution.stats.forward_evaluations == whole.stats.forward_evaluations


@pytest.mark.parametrize(
    ("taper", "text"),
    [(TAPER.T, "transposed"), (3 * TAPER, "between 0 and 1"), (np.eye(30), "a column for each datum")],
)
def test_a_wrong_taper_is_refused(taper, text):
    with pytest.raises(ValueError, match=text):
        ek.iterate(field(), field().draw(5), 1, localization=taper)


@pytest.mark.parametrize("verb", ["smoother", "iterate"])
def test_nothing_has_an_entry_for_each_pair_of_unknowns(verb):
    size, places = 6000, np.arange(6000.0)
    rows = ek.NonlinearEquality(lambda u: np.exp(u).mean() - 1.5, lambda u: np.exp(u) / size)
    prior = {"prior_mean": np.zeros(size), "prior_std": 1.0}
    problem = ek.Problem(lambda u: u[::100], np.ones(60), noise_std=0.3, constraint=rows, bounds=(-2, 2), **prior)
    tracemalloc.start()
    try:
        taper, start = ek.flows.gaspari_cohn(places, 80, places[::100], sparse=True), problem.draw(10)
        if verb == "smoother":
            members = ek.sample(problem, start, method="smoother", steps=2, localization=taper).samples
        else:
            members = ek.iterate(problem, start, 2, localization=taper).ensemble[-1]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 60 * start.nbytes < 8 * size**2 / 5
    assert np.abs(np.exp(members).mean(axis=1) - 1.5).max() < 1e-12 and np.abs(members).max() <= 2


def test_localised_updates_that_diverge_end_the_run():
    places = np.linspace(0, 1, 40)
    blur = np.exp(-(((places[::2, None] - places) / 0.15) ** 2))
    problem = ek.Problem(blur, blur @ np.sin(6 * places), noise_std=1e-3)
    given, taper = (
        (problem, np.random.default_rng(0).standard_normal((30, 40))),
        ek.flows.gaspari_cohn(places, 0.3, places[::2]),
    )
    with pytest.raises(ek.IntegrationError, match="diverge"):
        ek.iterate(*given, 10, localization=taper)
    with pytest.raises(ek.IntegrationError, match="diverge"):
        ek.sample(*given, method="smoother", localization=taper)


def test_an_unknown_in_small_units_that_the_modes_leave_out_is_named():
    problem = ek.Problem(np.eye(3), np.ones(3), noise_std=1, prior_mean=np.zeros(3), prior_std=[1e3, 1e3, 0.1])
    with pytest.warns(UserWarning, match=r"no spread in u\[2\]"):
        members = problem.draw(3, modes=True)
    with pytest.warns(UserWarning, match=r"no spread in u\[2\]"):
        ek.sample(problem, members, method="smoother")
