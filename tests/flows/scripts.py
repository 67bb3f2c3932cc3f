"""Any flow under equalities, written out for SciPy. It shares nothing with the package."""

import numpy as np
from scipy.integrate import solve_ivp

SIZE, NOISE = 5, 0.5
_rng = np.random.default_rng(3)
MATRIX, DATA, TILT = _rng.standard_normal((4, SIZE)), _rng.standard_normal(4), _rng.standard_normal(SIZE)
PLANE = np.array([1.0, 2.0, -1.0, 0.5, 1.0])


def model(u):
    return u @ MATRIX.T + 0.2 * np.sin(u[..., :4])


def model_jac(u):
    return MATRIX + 0.2 * np.eye(4, SIZE) * np.cos(u)


def members(count, seed=0):
    """They lie on the plane PLANE · u = 0, and on the sphere of radius √2."""
    u = np.array([1.0, 0.0, 0.8, 0.3, -0.4]) + 0.3 * np.random.default_rng(seed).standard_normal((count, SIZE))
    u -= np.outer(u @ PLANE, PLANE) / (PLANE @ PLANE)
    return u * np.sqrt(2 / (u * u).sum(axis=1, keepdims=True))


def kalman(u, outputs, data=DATA):
    return (data - outputs) @ (outputs - outputs.mean(axis=0)).T @ (u - u.mean(axis=0)) / len(u) / NOISE**2


def covariance(u):
    return (u - u.mean(axis=0)).T @ (u - u.mean(axis=0)) / len(u)


def wandering(t, u, outputs, data=DATA):
    """It depends on t, and leaves the span."""
    drive = kalman(u, outputs, data) + 0.3 * np.cos(2 * t) * TILT - 0.2 * u**3 / (1 + t)
    return drive, covariance(u) + 0.05 * np.diag(1 + u.mean(axis=0) ** 2) / (1 + t)


def constrained(flow, t, u, outputs, planes=(PLANE,), **options):
    drive, metric = flow(t, u, outputs, **options)
    velocities, multipliers = [], []
    for member, pull in zip(u, drive, strict=True):
        normals = np.array([*planes, member])
        multipliers.append(np.linalg.solve(normals @ metric @ normals.T, normals @ pull))
        velocities.append(pull - metric @ normals.T @ multipliers[-1])
    return np.array(velocities), np.array(multipliers)


def integrate(flow, start, t_final, forward=model, method="DOP853", rtol=1e-12, **options):
    """Return the members and the multipliers at the end."""

    def rate(t, flat):
        u = flat.reshape(start.shape)
        return constrained(flow, t, u, forward(u), **options)[0].ravel()

    end = solve_ivp(rate, (0, t_final), start.ravel(), method, rtol=rtol, atol=rtol / 10).y[:, -1].reshape(start.shape)
    return end, constrained(flow, t_final, end, forward(end), **options)[1]
