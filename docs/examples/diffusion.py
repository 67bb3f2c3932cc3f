"""A diffusion coefficient from pressure readings, when its total is known.

The pressure solves -(k p')' = f on (0, 1), with p = 0 at both ends. The unknown is log k on eight layers,
and the mean of k is held at one.
"""

import numpy as np

import enkf_dae as ek

LAYERS, CELLS, NOISE = 8, 64, 2e-4
centres = (np.arange(CELLS) + 0.5) / CELLS


def pressures(log_k):
    """Return the pressure at 15 points for two sources, by finite volumes, for each row of log_k."""
    resistance = np.repeat(np.exp(-log_k), CELLS // LAYERS, axis=1) / CELLS
    readings = []
    for inflow in (centres, centres**3):  # the integrals of the two sources f
        flux = inflow - (resistance @ inflow / resistance.sum(axis=1))[:, None]
        readings.append(np.cumsum(-resistance * flux, axis=1)[:, 3:-1:4])
    return np.hstack(readings)


total = ek.NonlinearEquality(lambda log_k: np.exp(log_k).mean() - 1, jac=lambda log_k: np.exp(log_k) / LAYERS)

rng = np.random.default_rng(0)
true_k = np.array([0.6, 0.8, 1.5, 1.9, 1.2, 0.7, 0.5, 0.8])
data = pressures(np.log(true_k)[None])[0] + rng.normal(0, NOISE, 30)

problem = ek.Problem(
    pressures, data, noise_std=NOISE, constraint=total, vectorized=True, prior_mean=np.zeros(LAYERS), prior_std=1.0
)
ensemble = problem.project(rng.normal(0, 0.3, (20, LAYERS)))
solution = ek.solve(problem, ensemble, 1e10, inflation=0.1, rtol=1e-4, stop=ek.SteadyState())

k = np.exp(solution.mean[-1])
print(solution.message)
print("true k ", true_k)
print("found k", k.round(2), "with mean", k.mean().round(10))
