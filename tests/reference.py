"""The flow as the paper writes it, in the full space, sharing no code with the package."""

import numpy as np
from scipy.integrate import solve_ivp


class Reference:
    """Eliminates the multipliers member by member, and integrates with DOP853 at 1e-13.

    `forward` is a matrix or a function of one member. `normals` maps a member to the (m, d) Jacobian
    of the constraints that need a multiplier.
    """

    def __init__(self, forward, data, noise_cov, normals=None, inflation=0.0, forward_jac=None):
        self.matrix = None if callable(forward) else np.asarray(forward)
        self.forward, self.forward_jac = forward, forward_jac
        self.data, self.normals, self.inflation = np.asarray(data, float), normals, inflation
        self.precision = np.linalg.inv(noise_cov if np.ndim(noise_cov) == 2 else noise_cov * np.eye(len(data)))

    def velocity(self, members, start):
        """Return u' and λ."""
        count = len(members)
        outputs = np.array([self.forward(u) for u in members]) if self.matrix is None else members @ self.matrix.T
        deviations = members - members.mean(axis=0)
        weighted = (self.data - outputs) @ self.precision
        drive = weighted @ (outputs - outputs.mean(axis=0)).T @ deviations / count
        factor = deviations / np.sqrt(count)
        if self.inflation:
            extra = np.sqrt(self.inflation / count) * (start - start.mean(axis=0))
            jacobians = [self.forward_jac(u) if self.matrix is None else self.matrix for u in members]
            drive += np.array([w @ g for w, g in zip(weighted, jacobians, strict=True)]) @ extra.T @ extra
            factor = np.vstack([factor, extra])
        if self.normals is None:
            return drive, np.zeros((count, 0))
        normals = np.array([np.atleast_2d(self.normals(u)) for u in members])
        across = (normals.reshape(-1, members.shape[1]) @ factor.T).reshape(count, normals.shape[1], -1)
        multipliers = np.linalg.solve(across @ across.transpose(0, 2, 1), normals @ drive[:, :, None])[:, :, 0]
        return drive - np.einsum("jm,jmk->jk", multipliers, across) @ factor, multipliers

    def solve(self, start, times, tol=1e-13):
        """Return the ensembles (n, J, d) and the multipliers (n, J, m) at `times`."""
        start = np.asarray(start, float)
        unit = 1e-3 * np.abs(start).max() / np.abs(self.velocity(start, start)[0]).max()

        def rate(s, flat):
            return unit * np.exp(s) * self.velocity(flat.reshape(start.shape), start)[0].ravel()

        ensembles, state, s = [], start.ravel(), 0.0
        for end in np.log1p(np.asarray(times, float) / unit):
            if end > s:
                run = solve_ivp(rate, (s, end), state, "DOP853", rtol=tol, atol=tol * np.abs(start).mean())
                assert run.success
                state, s = run.y[:, -1], end
            ensembles.append(state.reshape(start.shape))
        return np.array(ensembles), np.array([self.velocity(u, start)[1] for u in ensembles])


def for_quadratic(problem, noise_std, inflation=0.0):
    """Return the reference for a linear model with one diagonal quadratic constraint."""
    (constraint,) = problem.constraints
    return Reference(problem.forward, problem.data, noise_std**2, lambda u: constraint.A * u + constraint.b, inflation)


def relative_error(value, exact):
    return np.linalg.norm(value - exact) / np.linalg.norm(exact)
