"""The studies take any flow, or refuse it by name."""

import pickle

import numpy as np
import pytest
import scripts
from click.testing import CliRunner
from numpy.testing import assert_allclose
from own import SPHERE, Papers, Wandering, flow, linear, problem
from scripts import DATA, MATRIX, SIZE

import enkf_dae as ek
from enkf_dae import studies
from enkf_dae._cli.main import main
from enkf_dae._files.problems.problem_file import read_problem

START = scripts.members(3)


@pytest.mark.long
@pytest.mark.parametrize("forward", [MATRIX, scripts.model], ids=["matrix", "callable"])
def test_sensitivities_agree_with_a_complex_step(forward):
    change, move = np.array([1.0, -2.0, 0.5, 1.0]), np.cos(np.arange(15.0)).reshape(3, 5)
    found = studies.sensitivity(problem(forward), START, 1.0, data=change, start=move, dynamics=Wandering(), rtol=1e-9)
    function = forward if callable(forward) else linear
    stepped = scripts.integrate(
        scripts.wandering, START + 1e-30j * found.start, 1.0, function, data=DATA + 1e-30j * change
    )
    for ours, exact in zip((found.members, found.multipliers), stepped, strict=True):
        assert_allclose(ours, exact.imag * 1e30, atol=1e-6 * np.abs(ours).max())


@pytest.mark.long
@pytest.mark.parametrize("inflation", [lambda t: 0.2 / (1 + t)], ids=["fading"])
def test_sensitivities_of_an_inflated_flow_are_those_of_the_built_in_one(inflation):
    start, given = scripts.members(6), problem(forward_jac=scripts.model_jac, prior_mean=np.ones(SIZE), prior_std=3.0)
    options = {"data": np.ones(4), "start": np.cos(np.arange(30.0)).reshape(6, 5), "inflation": inflation}
    own, built_in = (
        studies.sensitivity(given, start, 0.5, dynamics=one, **options)
        for one in (flow(lambda s: s.kalman_drive), None)
    )
    assert_allclose(own.members, built_in.members, atol=1e-6)


def test_a_level_that_no_multiplier_can_follow_is_refused():
    with pytest.raises(ValueError, match="metric has no spread"):
        studies.sensitivity(problem(), START, 1.0, level=[1.0, 0.0], dynamics=Papers())


@pytest.mark.long
@pytest.mark.ida
def test_the_comparisons_measure_it():
    exact = scripts.integrate(scripts.wandering, START, 1.0, linear)[0]
    given, options = (problem(MATRIX), START, 1.0), {"dynamics": Wandering()}
    (run,) = studies.work_precision(*given, methods=["ida"], rtols=1e-4, repeats=1, **options)["runs"]
    own, units = ek.solve(*given, rtol=1e-4, **options).ensemble[-1], np.sqrt(np.mean(START**2, axis=0))
    assert run["state_error"] == pytest.approx(
        np.linalg.norm((own - exact) / units) / np.linalg.norm(exact / units), 0.01
    )
    methods = {"heun": ek.RungeKutta("heun"), "imex": ek.IMEX()}
    orders = studies.convergence(*given, methods=methods, steps=[40, 80], **options)["orders"]
    assert [row["state"] for row in orders] == pytest.approx([2, 1], abs=0.15)


def test_the_studies_of_the_index_use_its_metric():
    run = ek.solve(problem(MATRIX), START, 1.0, dynamics=Wandering())
    with pytest.raises(ValueError, match="followed the flow Wandering"):
        studies.index_diagnostics(problem(MATRIX), run)
    u = run.ensemble[-1]
    metric, normals = scripts.wandering(1.0, u, linear(u))[1], [np.array([scripts.PLANE, v]) for v in u]
    last = studies.index_diagnostics(problem(MATRIX), run, dynamics=Wandering())["times"].rows[-1]
    assert last["smallest_eigenvalue"] == pytest.approx(min(np.linalg.eigvalsh(n @ metric @ n.T)[0] for n in normals))
    assert last["rank"] == 2
    report = studies.differentiation_index(
        problem(MATRIX), START, formulations=["index1", "index2"], dynamics=Wandering()
    )
    assert report.summary.items() >= {"index1": 1, "index2": 2}.items()
    spectrum = studies.spectrum(problem(MATRIX, None), START, dynamics=flow(lambda s: -7 * s.members))
    assert_allclose(spectrum["eigenvalues"]["real"], -7, rtol=1e-8)


@pytest.mark.ida
def test_a_perturbation_of_it_is_followed():
    def pushed(t, u, outputs):
        drive, metric = scripts.wandering(t, u, outputs)
        return drive + 0.1 * np.sin(t), metric

    given = problem(MATRIX, None)
    run = studies.solve_perturbed(given, START, 1.0, delta1=lambda t: 0.1 * np.sin(t), dynamics=Wandering(), rtol=1e-8)
    both = flow(lambda s: pushed(s.t, s.members, s.outputs)[0])
    assert_allclose(run.ensemble[-1], ek.solve(given, START, 1.0, dynamics=both, rtol=1e-9).ensemble[-1], atol=1e-7)


@pytest.mark.long
@pytest.mark.ida
def test_its_perturbation_index_and_its_gronwall_bound():
    given, options = (problem(MATRIX), START, 0.2), {"dynamics": Wandering()}
    report = studies.perturbation_index(*given, formulations=["index1", "index2"], rtol=1e-6, **options)
    assert report.summary.items() >= {"index1": 1, "index2": 2}.items()
    assert "violated" not in studies.gronwall_bound(*given, delta1=lambda t: 1e-3, **options).summary["state_bound"]


@pytest.mark.parametrize("options", [{"dynamics": Wandering()}, {"inflation": lambda t: 0.1}])
@pytest.mark.parametrize("study", [studies.reference, studies.moment_equations])
def test_what_cannot_follow_it_says_so(study, options):
    with pytest.raises(ValueError, match=f"{study.__name__} does not support the flow"):
        study(problem(MATRIX, SPHERE), START, 1.0, **options)


@pytest.mark.ida
def test_the_rates_of_decay():
    given = ek.Problem(np.diag([1.0, 2.0, 3.0]), [1.0, 1.0, 1.0], noise_std=1.0)
    start = np.random.default_rng(0).standard_normal((6, 3))
    flows = {"plain": None, "descent": flow(lambda s: -0.1 * s.gradients), "still": flow(lambda s: 0 * s.members)}
    report = studies.decay(given, start, 1e4, dynamics=flows)
    found = {(row["flow"], row["quantity"]): (row["law"], row["rate"]) for row in report["rates"]}
    expected = {"plain": ("algebraic", [-1, -1, -0.5]), "descent": ("exponential", [-0.2, -0.2, -0.1])}
    for name, (law, rates) in expected.items():
        for quantity, rate in zip(("spread", "misfit", "kkt_residual"), rates, strict=True):
            assert found[name, quantity] == (law, pytest.approx(rate, rel=0.1 if quantity == "misfit" else 0.02))
    assert (found["still", "spread"][0], found["still", "misfit"][0]) == ("constant", "unresolved")
    assert max(report["rates"].where(flow="descent")["last"]) < 300
    figure = ek.plots.decay(report)
    assert "plain: $t^{-1.00}$" in [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


FILE = """
forward = [[1, 0], [0, 2]]
data = [1, 1]
noise_std = 1
ensemble = [[0, 0], [1, 0.5], [0, 2]]
[solve]
t_final = 1
"""
CODE = """
import enkf_dae as ek
class Mine(ek.flows.Dynamics):
    def drive(self, state):
        return -state.gradients / (1 + state.t)
class Broken(ek.flows.Dynamics):
    def drive(self, state):
        return 1 / 0
def fading(t):
    return 1 / (1 + t)
"""


def written(folder, line):
    (folder / "flow.py").write_text(CODE)
    (folder / "problem.toml").write_text(FILE + line)
    return folder / "problem.toml"


@pytest.mark.parametrize(
    ("line", "options"),
    [
        ('dynamics = "square-root"', {"dynamics": ek.flows.SquareRoot()}),
        ('dynamics = { name = "localized", taper = [[1, 0], [0, 1]] }', {"dynamics": ek.flows.Localized(np.eye(2))}),
        ('dynamics = { name = "localized", points = [0, 3], cutoff = 2 }', {"dynamics": ek.flows.Localized(np.eye(2))}),
        ('dynamics = "flow.py:Mine"', {"dynamics": flow(lambda s: -s.gradients / (1 + s.t))}),
        ('inflation = "flow.py:fading"', {"inflation": lambda t: 1 / (1 + t)}),
    ],
)
def test_a_problem_file_names_a_flow(tmp_path, line, options):
    read = read_problem(written(tmp_path, line))
    run = ek.solve(read.problem, read.ensemble, **pickle.loads(pickle.dumps(read.plan.options)))
    assert_allclose(run.ensemble, ek.solve(read.problem, read.ensemble, 1.0, **options).ensemble, atol=1e-12)


@pytest.mark.parametrize(
    ("line", "text"),
    [
        ('dynamics = "sqrt"', "square-root"),
        ('dynamics = "localized"', "'points' is missing"),
        ('dynamics = "flow.py:fading"', "must be an instance of flows.Dynamics"),
        ('dynamics = "flow.py:Other"', "has no 'Other'"),
        ('dynamics = "flow.py:Broken"', "flow.py, line 8: ZeroDivisionError"),
    ],
)
def test_a_fault_in_a_files_flow_is_named(tmp_path, line, text):
    result = CliRunner().invoke(main, ["run", str(written(tmp_path, line)), "--out", str(tmp_path / "out")])
    assert result.exit_code != 0 and text in result.output
