"""Small problems that several test files share, with the derivatives that the reference needs."""

import numpy as np

import enkf_dae as ek

_rng = np.random.default_rng(0)
MATRIX = _rng.standard_normal((5, 4))
DATA = _rng.standard_normal(5)
NOISE = 0.5
SAMPLES = np.array([1.0, 0.5, -0.5, 0.3]) + 0.3 * _rng.standard_normal((9, 4))
SPHERE = ek.QuadraticEquality(np.ones(4), c=-1.0)


def model(u):
    """A nonlinear model, for one member or for many."""
    return np.tanh(u @ MATRIX.T) + 0.1 * u[..., :1] ** 2


def model_jac(u):
    return MATRIX / np.cosh(MATRIX @ u)[:, None] ** 2 + 0.2 * u[0] * np.eye(4)[0]


def curves(u):
    """Two curved constraints."""
    return np.array([u @ u - 2, np.sin(u[0]) * u[1] + u[3] ** 3 - 0.5])


def curves_jac(u):
    return np.array([2 * u, [np.cos(u[0]) * u[1], np.sin(u[0]), 0, 3 * u[3] ** 2]])


def curves_hess(u, v):
    second = np.diag([-np.sin(u[0]) * u[1], 0, 0, 6 * u[3]])
    second[0, 1] = second[1, 0] = np.cos(u[0])
    return 2 * v[0] * np.eye(4) + v[1] * second


def setup(forward=MATRIX, constraint=SPHERE, **options):
    """Return a problem and a feasible ensemble."""
    problem = ek.Problem(forward, DATA, constraint=constraint, **({"noise_std": NOISE} | options))
    return problem, problem.project(SAMPLES)


class Counted:
    """A function that records the members it is called on."""

    def __init__(self, function):
        self.function, self.seen = function, []

    def __call__(self, u):
        self.seen += [row.tobytes() for row in np.atleast_2d(u)]
        return self.function(u)
