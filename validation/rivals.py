"""Other ways to integrate the paper's problem, written as a capable user would write them.

Each takes a `Task` and a tolerance, and returns the final members (J, d). None uses enkf_dae's code.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

DAMPING = 3.0


@dataclass
class Task:
    """A linear model with scalar noise, the constraint ½ Σ a u² + b·u = 0, and where to start and stop."""

    forward: np.ndarray
    data: np.ndarray
    noise_std: float
    a: np.ndarray
    b: np.ndarray
    start: np.ndarray
    t_final: float
    inflation: float = 0.0


class Flow:
    """The velocity, with GᵀΓG computed once and every member handled at the same time."""

    def __init__(self, task):
        self.task, self.evaluations = task, 0
        self.hessian = task.forward.T @ task.forward / task.noise_std**2
        self.pull = task.forward.T @ task.data / task.noise_std**2
        self.extra = task.inflation * np.cov(task.start.T, bias=True) if task.inflation else None

    def parts(self, u):
        """Return the velocity without the constraint, the normals, and C times the normals."""
        self.evaluations += 1
        deviations = u - u.mean(axis=0)
        covariance = deviations.T @ deviations / len(u)
        if self.extra is not None:
            covariance += self.extra
        normals = u * self.task.a + self.task.b
        return self.drive(u, deviations, covariance), normals, normals @ covariance

    def drive(self, u, deviations, covariance):
        return (self.pull - u @ self.hessian) @ covariance

    def eliminated(self, u):
        drive, normals, reactions = self.parts(u)
        multipliers = np.vecdot(normals, drive) / np.vecdot(normals, reactions)
        return drive - multipliers[:, None] * reactions, multipliers


class BlackBoxFlow(Flow):
    """The same when the model may only be run."""

    def drive(self, u, deviations, covariance):
        errors = (self.task.data - u @ self.task.forward.T) / self.task.noise_std
        return errors @ ((errors.mean(axis=0) - errors).T @ deviations) / len(u)


def script(task, tol, flow=None):
    """The strong rival: eliminate the multipliers, and call solve_ivp with DOP853 in t."""
    flow, shape = flow or Flow(task), task.start.shape
    run = solve_ivp(
        lambda t, y: flow.eliminated(y.reshape(shape))[0].ravel(),
        (0, task.t_final),
        task.start.ravel(),
        "DOP853",
        t_eval=[task.t_final],
        rtol=tol,
        atol=tol,
    )
    if not run.success:
        raise RuntimeError(run.message)
    return run.y[:, -1].reshape(shape)


def diffrax_solver(task):
    """Return the script's flow under diffrax's Dopri8, as a function of the tolerance. Its first call compiles it."""
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    flow = Flow(task)

    def velocity(t, u, _):
        deviations, normals = u - u.mean(axis=0), u * task.a + task.b
        covariance = deviations.T @ deviations / len(u)
        drive, reactions = (flow.pull - u @ flow.hessian) @ covariance, normals @ covariance
        return drive - ((normals * drive).sum(axis=1) / (normals * reactions).sum(axis=1))[:, None] * reactions

    @jax.jit
    def run(start, tol):
        control, term = diffrax.PIDController(rtol=tol, atol=tol), diffrax.ODETerm(velocity)
        return diffrax.diffeqsolve(
            term, diffrax.Dopri8(), 0.0, task.t_final, None, start, stepsize_controller=control
        ).ys[0]

    return lambda tol: np.asarray(run(task.start, tol))


class IndexOne:
    """The index-1 system in log time with the multipliers out of the error test, which suits DAE solvers best."""

    def __init__(self, task, tol):
        self.task, self.flow, self.states = task, Flow(task), task.start.size
        covariance = np.cov(task.start.T, bias=True)
        self.tau = 0.5 / np.abs(np.linalg.eigvals(covariance @ self.flow.hessian)).max()
        self.end = np.log1p(task.t_final / self.tau)
        velocity, multipliers = self.flow.eliminated(task.start)
        self.z0 = np.append(task.start, multipliers)
        self.zp0 = np.append(self.tau * velocity, 0 * multipliers)
        self.atol = np.append(np.full(self.states, tol), np.full(len(multipliers), 1e4))

    def members(self, z):
        return z[: self.states].reshape(self.task.start.shape)

    def residual(self, s, z, zp):
        u = self.members(z)
        drive, normals, reactions = self.flow.parts(u)
        rate = self.tau * np.exp(s) * (drive - z[self.states :, None] * reactions)
        values = u**2 @ self.task.a / 2 + u @ self.task.b
        return np.append(zp[: self.states] - rate.ravel(), np.vecdot(normals, rate) + DAMPING * values)


def dense_ida(task, tol):
    """scikit-sundae's IDA with its default linear solver: dense, from finite differences."""
    from sksundae.ida import IDA

    system = IndexOne(task, tol)

    def residual(s, z, zp, out):
        out[:] = system.residual(s, z, zp)

    solver = IDA(residual, rtol=tol, atol=system.atol, max_num_steps=100_000)
    solver.init_step(0.0, system.z0, system.zp0)
    run = solver.step(system.end, tstop=system.end)
    if not run.success:
        raise RuntimeError(run.message)
    return system.members(run.y)


def scipy_dae_radau(task, tol):
    from scipy_dae.integrate import solve_dae

    system = IndexOne(task, tol)
    run = solve_dae(system.residual, (0, system.end), system.z0, system.zp0, "Radau", rtol=tol, atol=system.atol)
    if not run.success:
        raise RuntimeError(run.message)
    return system.members(run.y[:, -1])


def casadi_idas(task, tol):
    """CasADi's IDAS, with exact derivatives and a dense LAPACK solver."""
    import casadi as ca

    system, (count, size) = IndexOne(task, tol), task.start.shape
    u, multipliers, s = ca.MX.sym("u", size, count), ca.MX.sym("multipliers", count), ca.MX.sym("s")
    deviations = u - ca.repmat(ca.sum2(u) / count, 1, count)
    normals = ca.repmat(task.a, 1, count) * u + ca.repmat(task.b, 1, count)
    descent = ca.repmat(system.flow.pull, 1, count) - system.flow.hessian @ u
    force = descent - normals * ca.repmat(multipliers.T, size, 1)
    rate = system.tau * ca.exp(s) / count * (deviations @ (deviations.T @ force))
    values = (u**2).T @ task.a / 2 + u.T @ task.b
    dae = {"t": s, "x": ca.vec(u), "z": multipliers, "ode": ca.vec(rate)}
    dae["alg"] = ca.sum1(normals * rate).T + DAMPING * values
    options = {"reltol": tol, "abstol": tol, "suppress_algebraic": True, "linear_solver": "lapacklu"}
    options |= {"calc_ic": False, "init_xdot": system.zp0[: system.states], "max_num_steps": 100_000}
    run = ca.integrator("flow", "idas", dae, 0, system.end, options)(
        x0=task.start.ravel(), z0=system.z0[system.states :]
    )
    return system.members(np.array(run["xf"]).ravel())
