"""Every array that a user hands over meets the same intake, whichever argument or function it comes through."""

import inspect
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from volts import Quantity

import enkf_dae as ek
from enkf_dae import plots, studies

pytestmark = pytest.mark.ida
NAMES, POINTS = ["a", "b", "c"], ["p", "q", "r", "s"]
G = np.array([[1.0, 0.2, 0], [0.3, 1, 0.1], [0, 0.5, 1], [1, -1, 0.4]])
Y = pd.Series([0.9, 0.7, 1.1, 0.3], POINTS)
W, SQUARE = np.array([1.0, 2, 3]), np.array([[2.0, 0.1, 0.2], [0.1, 3, 0.3], [0.2, 0.3, 4]])
DIAGONAL = np.array([2.0, 3, 4])
ELLIPSOID = ek.QuadraticEquality(DIAGONAL, c=-2)
SAMPLES = np.random.default_rng(0).normal(0.6, 0.1, (5, 3))
#: The labels along each kind of axis: unknowns, data, members, and one that has none.
AXES = {"u": NAMES, "k": POINTS, "j": list(range(5)), ".": None}


def problem(forward=G, **options):
    noise = {} if {"noise_std", "noise_cov"} & options.keys() else {"noise_std": 0.3}
    return ek.Problem(forward, options.pop("data", Y), names=NAMES, **noise | options)


CURVED = problem(constraint=ELLIPSOID)
START = CURVED.project(SAMPLES)


def fitted(**options):
    stated = problem(**options)
    return ek.minimize(stated, stated.project(SAMPLES)).estimate


def flow(**options):
    return ek.solve(CURVED, options.pop("ensemble", START), 0.01, **options).ensemble


def told(outputs):
    jobs = ek.Filter(problem(None), START, 2)
    jobs.tell(outputs)
    return jobs.ask()


def curve(u):
    return DIAGONAL @ u**2 / 2 - 2


def drawn(figure):
    panels = [one for panel in figure.axes for one in (panel, *panel.child_axes)]
    maps = [
        np.ravel(part.get_array()) for panel in panels for part in panel.collections if part.get_array() is not None
    ]
    lines = np.concatenate([np.ravel(line.get_xydata()) for panel in panels for line in panel.lines] + maps)
    pyplot.close(figure)
    return lines


def tables(report):
    rows = [row for name in report.tables for row in report[name]]
    return [value for row in rows for name, value in row.items() if isinstance(value, float) and "second" not in name]


@cache
def solution():
    return ek.solve(CURVED, START, 0.01)


DAE = ek.EnsembleDAE(CURVED, START)
X0, TIMES, FEW = DAE.z0[: DAE.n_differential], np.array([0.005, 0.01]), {"methods": ["dop853"], "repeats": 1}
MOVED = CURVED.project(START + 1e-3)
CLOUD = np.random.default_rng(1).normal(0.6, 0.1, (12, 3))


def nonlinear(fun=curve, *derivatives):
    return flow_of(ek.NonlinearEquality(fun, *derivatives))


def flow_of(constraint):
    return ek.EnsembleDAE(problem(constraint=constraint), START).jacobian(0.0, DAE.z0, 1.0)


def study(function, *arguments, **options):
    return lambda given: tables(function(CURVED, given, *arguments, **options))


def perturbed(**options):
    return studies.solve_perturbed(CURVED, options.pop("ensemble", START), 0.01, **options).ensemble


def bound(**options):
    return tables(studies.gronwall_bound(CURVED, options.pop("ensemble", START), 0.01, **{"start": MOVED} | options))


def index(ensemble=START, **options):
    options = {"amplitudes": [1e-5, 1e-4, 1e-3], "frequencies": 200 * np.pi * np.array([1, 2, 4])} | options
    return tables(studies.perturbation_index(CURVED, ensemble, 0.01, formulations=["index1"], **options))


def scored(ensemble=START, t=0.01, members=START, multipliers=None):
    return tables(studies.score(CURVED, ensemble, t, members, multipliers))


def raced(ensemble=START, **options):
    return tables(studies.work_precision(CURVED, ensemble, 0.01, **FEW | options))


def mean_field(function, ensemble=CLOUD, **options):
    return tables(function(problem(), ensemble, 0.01, **options))


#: For each argument: its axes, a value, and a function that uses it and returns numbers.
ARGUMENTS = {
    "Problem.data": ("", Y.to_numpy(), lambda v: fitted(data=v)),
    "Problem.forward": ("ku", G, lambda v: fitted(forward=v)),
    "Problem.forward()": ("k", Y.to_numpy() * 0.9, lambda v: ek.iterate(problem(lambda u: v), START, 1).misfit),
    "Problem.forward_jac()": ("ku", G, lambda v: fitted(forward=lambda u: G @ u, forward_jac=lambda u: v)),
    "Problem.noise_std": ("k", np.array([0.1, 0.2, 0.3, 0.4]), lambda v: fitted(noise_std=v)),
    "Problem.noise_cov": ("kk", np.diag([0.1, 0.2, 0.3, 0.4]) + 0.01, lambda v: fitted(noise_cov=v)),
    "Problem.bounds": ("u", np.array([0.1, 0.7, 0.3]), lambda v: fitted(bounds=(v, None))),
    "Problem.prior_mean": ("u", W, lambda v: fitted(prior_mean=v, prior_std=1)),
    "Problem.prior_std": ("u", W, lambda v: fitted(prior_mean=W, prior_std=v)),
    "Problem.prior_cov": ("uu", SQUARE, lambda v: fitted(prior_mean=W, prior_cov=v)),
    "Problem.failure_value": ("", [-888.0, -1.0], lambda v: fitted(forward=lambda u: G @ u, failure_value=v)),
    "Problem.project.samples": ("ju", SAMPLES, CURVED.project),
    "Problem.project.scale": ("u", W, lambda v: CURVED.project(SAMPLES, scale=v)),
    "Problem.constraint_values.members": ("ju", SAMPLES, CURVED.constraint_values),
    "Program.__call__.u": ("u", W, ek.Program(["echo", "{{a}} {{b}} {{c}}"], names=NAMES)),
    "NonlinearEquality.jac()": (
        "u",
        W,
        lambda v: fitted(constraint=ek.NonlinearEquality(lambda u: W @ u - 3, lambda u: v)),
    ),
    "NonlinearEquality.hess()": (
        "uu",
        np.diag(DIAGONAL),
        lambda v: nonlinear(curve, lambda u: DIAGONAL * u, lambda u, w: v),
    ),
    "solve.ensemble": ("ju", START, lambda v: flow(ensemble=v)),
    "solve.atol": ("u", 1e-3 * W**9 / 3**9, lambda v: flow(atol=v)),
    "solve.t_eval": ("", TIMES, lambda v: flow(t_eval=v)),
    "solve.inflation_std": ("u", W, lambda v: flow(inflation=0.1, inflation_std=v)),
    "solve.multipliers": ("J", np.arange(5.0), lambda v: flow(multipliers=v)),
    "iterate.ensemble": ("ju", START, lambda v: ek.iterate(CURVED, v, 1).ensemble),
    "minimize.ensemble": ("ju", START, lambda v: ek.minimize(CURVED, v).ensemble),
    "Filter.ensemble": ("ju", START, lambda v: ek.Filter(CURVED, v).ask()),
    "Filter.tell.outputs": ("Jk", START @ G.T, told),
    "Solution.at.t": ("", TIMES, lambda v: ek.solve(CURVED, START, 0.01, dense_output=True).at(v)),
    "Solution.residual.truth": ("u", W, lambda v: solution().residual(v)),
    "EnsembleDAE.ensemble": ("ju", START, lambda v: ek.EnsembleDAE(CURVED, v).zp0),
    "EnsembleDAE.inflation_std": ("u", W, lambda v: ek.EnsembleDAE(CURVED, START, inflation=1, inflation_std=v).zp0),
    "EnsembleDAE.multipliers": ("J", np.arange(5.0), lambda v: ek.EnsembleDAE(CURVED, START, multipliers=v).zp0),
    "EnsembleDAE.residual.z": ("", DAE.z0, lambda v: DAE.residual(0, v, DAE.zp0)),
    "EnsembleDAE.residual.zp": ("", DAE.z0, lambda v: DAE.residual(0, DAE.z0, v)),
    "EnsembleDAE.jacobian.z": ("", DAE.z0, lambda v: DAE.jacobian(0, v, 1)),
    "EnsembleDAE.jacobian_product.z": ("", DAE.z0, lambda v: DAE.jacobian_product(0, v, 1, DAE.z0)),
    "EnsembleDAE.jacobian_product.v": ("", DAE.z0, lambda v: DAE.jacobian_product(0, DAE.z0, 1, v)),
    "EnsembleDAE.precondition.z": ("", DAE.z0, lambda v: DAE.precondition(0, v, 1, DAE.z0)),
    "EnsembleDAE.precondition.v": ("", DAE.z0, lambda v: DAE.precondition(0, DAE.z0, 1, v)),
    "EnsembleDAE.rhs.x": ("", X0, lambda v: DAE.rhs(0, v)),
    "EnsembleDAE.rhs_jacobian.x": ("", X0, lambda v: DAE.rhs_jacobian(0, v)),
    "EnsembleDAE.unpack.z": ("", DAE.z0, lambda v: DAE.unpack(v)[0]),
    "EnsembleDAE.unpack_inequalities.z": ("", DAE.z0, lambda v: DAE.unpack_inequalities(v)[1]),
    "estimate.truth": ("u", W, lambda v: drawn(plots.estimate(solution(), truth=v))),
    "estimate.grid": ("u", W, lambda v: drawn(plots.estimate(solution(), grid=v))),
    "history.truth": ("u", W, lambda v: drawn(plots.history(solution(), truth=v))),
    "fit.grid": ("", np.arange(4.0), lambda v: drawn(plots.fit(solution(), grid=v))),
    "index_diagnostics.state": ("ju", START, study(studies.index_diagnostics)),
    "index_diagnostics.initial": (
        "ju",
        START,
        lambda v: study(studies.index_diagnostics, inflation=1, initial=v)(MOVED),
    ),
    "spectrum.state": ("ju", START, study(studies.spectrum)),
    "spectrum.initial": ("ju", START, lambda v: study(studies.spectrum, inflation=1, initial=v)(solution())),
    "differentiation_index.ensemble": ("ju", START, study(studies.differentiation_index)),
    "step_conditioning.ensemble": ("ju", START, study(studies.step_conditioning)),
    "step_conditioning.steps": ("", [1e-5, 1e-4, 1e-3], lambda v: study(studies.step_conditioning, steps=v)(START)),
    "solve_perturbed.ensemble": ("ju", START, lambda v: perturbed(ensemble=v)),
    "solve_perturbed.start": ("ju", MOVED, lambda v: perturbed(start=v)),
    "solve_perturbed.t_eval": ("", TIMES, lambda v: perturbed(t_eval=v)),
    "solve_perturbed.delta1()": ("u", W, lambda v: perturbed(delta1=lambda t: v)),
    "solve_perturbed.delta2()": ("J.", np.arange(5.0)[:, None], lambda v: perturbed(delta2=lambda t: v)),
    "gronwall_bound.ensemble": ("ju", START, lambda v: bound(ensemble=v)),
    "gronwall_bound.start": ("ju", MOVED, lambda v: bound(start=v)),
    "gronwall_bound.t_eval": ("", TIMES, lambda v: bound(t_eval=v)),
    "perturbation_index.ensemble": ("ju", START, index),
    "perturbation_index.amplitudes": ("", [1e-5, 1e-4, 1e-3], lambda v: index(amplitudes=v)),
    "perturbation_index.frequencies": ("", 200 * np.pi * np.array([1, 2, 4]), lambda v: index(frequencies=v)),
    "convergence.ensemble": ("ju", START, study(studies.convergence, 0.01, steps=[4, 8, 16])),
    "score.ensemble": ("ju", START, scored),
    "score.t": ("", [0.01], lambda v: scored(t=v)),
    "score.members": ("Ju", MOVED, lambda v: scored(members=v)),
    "score.multipliers": ("J", np.arange(5.0), lambda v: scored(multipliers=v)),
    "work_precision.ensemble": ("ju", START, lambda v: raced(v, rtols=[1e-3])),
    "work_precision.rtols": ("", [1e-3, 1e-4], lambda v: raced(rtols=v)),
    "work_precision.step_factors": ("", [1, 0.5], lambda v: raced(methods=["imex"], step_factors=v)),
    "work_precision.t_eval": ("", TIMES, lambda v: raced(rtols=[1e-3], t_eval=v)),
    "moment_equations.ensemble": (".u", CLOUD, lambda v: mean_field(studies.moment_equations, v)),
    "moment_equations.t_eval": ("", TIMES, lambda v: mean_field(studies.moment_equations, t_eval=v)),
    "large_ensemble_limit.ensemble": (".u", CLOUD, lambda v: mean_field(studies.large_ensemble_limit, v, **SMALL)),
    "large_ensemble_limit.t_eval": ("", TIMES, lambda v: mean_field(studies.large_ensemble_limit, t_eval=v, **SMALL)),
    "kinetic_equation.ensemble": ("ju", START, study(studies.kinetic_equation, 0.01)),
    "kinetic_equation.multipliers": (
        "J",
        np.arange(5.0),
        lambda v: study(studies.kinetic_equation, 0.01, multipliers=v)(START),
    ),
}
SMALL = {"sizes": [4, 8, 16], "repeats": 2}


def derivative(ensemble=START, **options):
    return studies.sensitivity(CURVED, ensemble, 0.01, **{"level": 1.0} | options).members


def amplified(ensemble=START, **options):
    return tables(studies.amplification(CURVED, ensemble, 0.01, **{"t_eval": TIMES} | options))


def precise(ensemble=START, **options):
    return studies.reference(CURVED, ensemble, 0.01, 3, **{"t_eval": TIMES} | options).members.astype(float)


ARGUMENTS |= {
    "sensitivity.ensemble": ("ju", START, derivative),
    "sensitivity.data": ("k", Y.to_numpy(), lambda v: derivative(data=v)),
    "sensitivity.start": ("Ju", SAMPLES, lambda v: derivative(start=v)),
    "sensitivity.level": ("", [1.0], lambda v: derivative(level=v)),
    "sensitivity.t_eval": ("", TIMES, lambda v: derivative(t_eval=v)),
    "amplification.ensemble": ("ju", START, amplified),
    "amplification.t_eval": ("", TIMES, lambda v: amplified(t_eval=v)),
    "reference.ensemble": ("ju", START, precise),
    "reference.t_eval": ("", TIMES, lambda v: precise(t_eval=v)),
    "score.reference": ("Ju", MOVED, lambda v: tables(studies.score(CURVED, START, 0.01, START, reference=v))),
    "RungeKutta.tableau": ("", [0.5, 0.5], lambda v: ek.RungeKutta((np.eye(2), v))),
}
TAPER, PLANE = np.arange(1, 13).reshape(3, 4) / 12, np.array([[0.0, 0], [1, 0], [0, 1]])


def smoothed(ensemble=START, **options):
    return ek.sample(CURVED, ensemble, method="smoother", steps=1, **options)


def asked_next(kind, outputs=START @ G.T, ensemble=START, **options):
    jobs = kind(CURVED, ensemble, 2, failed="stop", **options)
    jobs.tell(outputs)
    return jobs.ask()


def decayed(ensemble=START, **options):
    return tables(studies.decay(CURVED, ensemble, 0.01, rtol=1e-4, **options))


def own(**functions):
    return flow(dynamics=type("Own", (ek.flows.Dynamics,), functions)())


ARGUMENTS |= {
    "Localized.taper": ("uu", np.diag(W) + 1, lambda v: flow(dynamics=ek.flows.Localized(v))),
    "Inflated.std": ("u", W, lambda v: flow(dynamics=ek.flows.Inflated(0.1, v))),
    "Dynamics.drive()": (
        "Ju",
        SAMPLES,
        lambda v: own(drive=lambda self, state: v, metric=lambda self, state: np.eye(3)),
    ),
    "Dynamics.metric()": ("uu", np.diag(W) + 1, lambda v: own(metric=lambda self, state: v)),
    "gaspari_cohn.points": ("", W, lambda v: ek.flows.gaspari_cohn(v, 9)),
    "gaspari_cohn.others": ("", W, lambda v: ek.flows.gaspari_cohn(W, 9, v)),
    "decay.ensemble": ("ju", START, decayed),
    "sample.ensemble": ("ju", START, lambda v: smoothed(v).samples),
    "sample.localization": ("uk", TAPER, lambda v: smoothed(localization=v).samples),
    "iterate.localization": ("uk", TAPER, lambda v: ek.iterate(CURVED, START, 1, localization=v).ensemble),
    "Filter.localization": ("uk", TAPER, lambda v: asked_next(ek.Filter, localization=v)),
    "Smoother.ensemble": ("ju", START, lambda v: ek.Smoother(CURVED, v).ask()),
    "Smoother.localization": ("uk", TAPER, lambda v: asked_next(ek.Smoother, localization=v)),
    "Smoother.tell.outputs": ("Jk", START @ G.T, lambda v: asked_next(ek.Smoother, v)),
    "corner.truth": ("u", W, lambda v: drawn(plots.corner(smoothed(), truth=v))),
    "field.truth": ("u", W, lambda v: drawn(plots.field(solution(), PLANE, truth=v))),
    "field.grid": ("u.", PLANE, lambda v: drawn(plots.field(solution(), v))),
}
for name, use in {
    "decay": decayed,
    "index_diagnostics": lambda **o: study(studies.index_diagnostics, **o)(START),
    "spectrum": lambda **o: study(studies.spectrum, **o)(START),
    "differentiation_index": lambda **o: study(studies.differentiation_index, **o)(START),
    "step_conditioning": lambda **o: study(studies.step_conditioning, **o)(START),
    "convergence": lambda **o: study(studies.convergence, 0.01, steps=[4, 8], **o)(START),
    "score": lambda **o: study(studies.score, 0.01, START, **o)(START),
    "kinetic_equation": lambda **o: study(studies.kinetic_equation, 0.01, **o)(START),
    "large_ensemble_limit": lambda **o: mean_field(studies.large_ensemble_limit, **SMALL, **o),
    "work_precision": lambda **o: raced(rtols=[1e-3], **o),
    "solve_perturbed": perturbed,
    "gronwall_bound": bound,
    "perturbation_index": index,
    "sensitivity": derivative,
    "amplification": amplified,
    "reference": precise,
}.items():
    ARGUMENTS[f"{name}.inflation_std"] = ("u", W / 10, lambda v, use=use: use(inflation=0.1, inflation_std=v))
for kind in (ek.LinearEquality, ek.LinearInequality):
    ARGUMENTS[f"{kind.__name__}.A"] = ("u", W, lambda v, kind=kind: fitted(constraint=kind(v, 3)))
    ARGUMENTS[f"{kind.__name__}.b"] = (
        "k",
        G @ [0.5, 0.4, 0.3],
        lambda v, kind=kind: problem(constraint=kind(pd.DataFrame(G, POINTS), v)).project(W),
    )
for kind in (ek.QuadraticEquality, ek.QuadraticInequality):
    ARGUMENTS[f"{kind.__name__}.A"] = ("uu", SQUARE, lambda v, kind=kind: fitted(constraint=kind(v, c=-2)))
    ARGUMENTS[f"{kind.__name__}.b"] = ("u", W, lambda v, kind=kind: fitted(constraint=kind(SQUARE, v, -3)))
#: These may have a unit: the data, and what is only drawn.
WITH_UNITS = {"Problem.data", "estimate.grid", "fit.grid"}
#: In these a masked entry is a missing datum, or a run that has failed.
WITH_MASKS = {"Problem.data", "Filter.tell.outputs"}
#: What is annotated as anything, and is no array.
NO_ARRAYS = {"ax", "constraint", "options", "reference", "methods", "method", "args", "kwargs", "equation"}


def public_arguments():
    for module in (ek, studies, plots):
        for name in module.__all__:
            thing = getattr(module, name)
            methods = inspect.getmembers(thing, inspect.isfunction) if inspect.isclass(thing) else []
            found = {f"{name}.{key}": f for key, f in methods if key == "__call__" or not key.startswith("_")}
            is_result = name in (
                "Solution",
                "History",
                "Prediction",
                "StepInfo",
                "Reference",
                "Sensitivity",
            ) or name.endswith(("Report", "Table"))
            if callable(thing) and not is_result:
                found[name] = thing
            for title, function in found.items() if not name.endswith(("Report", "Table")) else ():
                for argument in inspect.signature(function).parameters.values():
                    text = str(argument.annotation)
                    is_array = "ArrayLike" in text or "_SupportsArray" in text or text == "typing.Any"
                    if is_array and argument.name not in NO_ARRAYS:
                        yield f"{title}.{argument.name}"


def test_every_array_argument_is_in_the_table():
    found = set(public_arguments())
    assert len(found) > 60
    assert found - ARGUMENTS.keys() == {"moment_equations.inflation_std"}, "That one alone is refused whatever it is."


def reversed_labels(axes, value):
    """Return the same array, labelled, with the entries along each labelled axis in another order."""
    labels = [AXES[axis.lower()] for axis in axes]
    whole = pd.Series(value, labels[0]) if len(axes) == 1 else pd.DataFrame(value, *labels)
    # The members of an ensemble have no order to be matched to. Those of a later argument, "J", have.
    return whole.iloc[
        tuple(slice(None) if axis in "j." else np.roll(range(len(AXES[axis.lower()])), 1) for axis in axes)
    ]


def is_slow(name):
    return name.split(".")[0] in ("perturbation_index", "gronwall_bound", "convergence", "large_ensemble_limit")


def cases(names):
    return [
        pytest.param(n, marks=[pytest.mark.long] * is_slow(n) + [pytest.mark.digits] * n.startswith("reference"))
        for n in names
    ]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", cases(name for name, (axes, *_) in ARGUMENTS.items() if axes))
def test_labels_are_matched(name):
    axes, value, use = ARGUMENTS[name]
    np.testing.assert_array_equal(use(reversed_labels(axes, value)), use(value))


@pytest.mark.parametrize("name", cases(sorted(ARGUMENTS.keys() - WITH_UNITS - {"field.grid"})))
def test_a_unit_that_the_data_lack_is_refused_by_name(name):
    _, value, use = ARGUMENTS[name]
    with pytest.raises(ValueError, match="has the unit mV"):
        use(Quantity(value, "mV"))


@pytest.mark.parametrize("name", cases(sorted(ARGUMENTS.keys() - WITH_MASKS)))
def test_what_lies_under_a_mask_is_never_used(name):
    _, value, use = ARGUMENTS[name]
    masked = np.ma.array(value, float, copy=True)
    masked[(0,) * masked.ndim] = np.ma.masked
    with pytest.raises((ValueError, ek.IntegrationError), match=r"masked|nan"):
        use(list(masked))
