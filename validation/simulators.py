"""Small simulators with synthetic data, and ways to spoil them."""

import zlib

import numpy as np
from scipy.linalg import solve_banded
from scipy.optimize import least_squares

PREDATOR_TRUTH, PREDATOR_NOISE = np.array([1.1, 0.4, 0.9, 0.3, 4.0, 2.0]), 0.1


def predator_prey(u):
    """Both populations at 20 times, from four rates and two initial values, by fixed Runge-Kutta steps."""
    growth, loss, death, gain, x, y = map(float, u)

    def rates(x, y):
        return complex(x * (growth - loss * y), y * (gain * x - death))

    z, h, path = complex(x, y), 0.125, []
    for _ in range(80):
        stages = [rates(z.real, z.imag)]
        for share in (0.5, 0.5, 1.0):
            stage = z + share * h * stages[-1]
            stages.append(rates(stage.real, stage.imag))
        z += h / 6 * (stages[0] + 2 * stages[1] + 2 * stages[2] + stages[3])
        path.append((z.real, z.imag))
    return np.ravel(path[3::4])


def predator_fit(seed):
    """Return data, 14 members, and SciPy's fit of the clean model, whose `jac` is whitened."""
    rng, truth = np.random.default_rng(seed), PREDATOR_TRUTH
    data = rng.normal(predator_prey(truth), PREDATOR_NOISE)
    best = least_squares(lambda u: (predator_prey(u) - data) / PREDATOR_NOISE, truth, "3-point", xtol=1e-13, ftol=1e-15)
    return data, truth * rng.normal(1, 0.05, 6) * rng.normal(1, 0.05, (14, 6)), best


def _chance(u):
    return np.random.default_rng(zlib.crc32(np.asarray(u).tobytes()))


def in_float32(model):
    return lambda u: model(u.astype(np.float32)).astype(np.float32)


def through_text(model):
    return lambda u: model(np.array([float(f"{x:g}") for x in u]))


def with_noise(model, share=1e-3):
    return lambda u: (output := model(u)) * _chance(u).normal(1, share, len(output))


def failing(model, share=0.15):
    """Half of the failures are exceptions, and half NaN."""

    def spoiled(u):
        luck = _chance(u).random()
        if luck < share / 2:
            raise RuntimeError("no convergence")
        return model(u) * (np.nan if luck < share else 1.0)

    return spoiled


def darcy(seed, members=64, modes=30, cells=120):
    """Return a model of pressures from the modes of a log permeability, data, their noise, and prior samples."""
    rng, faces, waves = np.random.default_rng(seed), (np.arange(cells) + 0.5) / cells, np.arange(1, modes + 1)
    shapes = np.cos(np.pi * np.outer(waves, faces)) / waves[:, None]
    x = np.arange(1, cells) / cells
    sources = np.column_stack([np.ones_like(x), 8 * np.sin(2 * np.pi * x)]) / cells**2

    def model(u):
        k = np.exp(u @ shapes)
        return solve_banded((1, 1), [np.append(0, -k[1:-1]), k[1:] + k[:-1], -k[1:]], sources)[2::6].ravel()

    noise = 0.004
    return model, rng.normal(model(rng.standard_normal(modes)), noise), noise, rng.standard_normal((members, modes))
