"""The flows of `scripts`, as a user would give them to the package."""

import numpy as np
import scripts
from scripts import DATA, MATRIX, NOISE, PLANE, SIZE, TILT

import enkf_dae as ek

SPHERE = ek.QuadraticEquality(np.eye(SIZE), c=-1.0)
BOTH = [ek.LinearEquality(PLANE[None], [0.0]), SPHERE]


def problem(forward=scripts.model, constraint=BOTH, **options):
    return ek.Problem(forward, DATA, noise_std=NOISE, constraint=constraint, **options)


def linear(u):
    return u @ MATRIX.T


class Wandering(ek.flows.Dynamics):
    def drive(self, state):
        return state.kalman_drive + 0.3 * np.cos(2 * state.t) * TILT - 0.2 * state.members**3 / (1 + state.t)

    def metric(self, state):
        return state.covariance + 0.05 * np.diag(1 + state.mean**2) / (1 + state.t)


class Papers(ek.flows.Dynamics):
    def drive(self, state):
        return scripts.kalman(state.members, state.outputs, state.data)


def flow(drive=None, metric=None, **attributes):
    functions = {"drive": drive, "metric": metric}
    methods = {name: lambda self, state, f=f: f(state) for name, f in functions.items() if f is not None}
    return type("Mine", (ek.flows.Dynamics,), methods | attributes)()
