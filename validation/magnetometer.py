"""Fit an ellipse to real magnetometer readings, and compare with the direct eigenvalue solution.

    python validation/magnetometer.py FILE

FILE is a CSV file with a header and the columns time, x and y. The documented figures use 83 readings
from Examples/Python/sensor_data.csv in xioTechnologies/Fusion (MIT licence): the distinct points from 66 s
to 70 s. The conic a x² + b xy + c y² + d x + e y + f = 0 is fitted subject to 4ac - b² = 1.
"""

import argparse

import numpy as np
from scipy import linalg

import enkf_dae as ek

#: 4ac - b² = uᵀ SHAPE u
SHAPE = linalg.block_diag([[0, 0, 2], [0, -1, 0], [2, 0, 0]], np.zeros((3, 3)))


def by_eigenvalues(design):
    """Return the one generalised eigenvector that is an ellipse."""
    vector = linalg.eigh(SHAPE, design.T @ design)[1][:, -1]
    return np.sign(vector[0]) * vector / np.sqrt(vector @ SHAPE @ vector)


def by_ensemble(design, seed):
    """Start around the circle of the readings' mean square radius, centred at zero."""
    problem = ek.Problem(design, np.zeros(len(design)), noise_std=1, constraint=ek.QuadraticEquality(2 * SHAPE, c=-1))
    radius = np.sqrt((design[:, 0] + design[:, 2]).mean())
    spread = 0.1 * np.array([1, 1, 1, radius, radius, radius**2])
    samples = [0.5, 0, 0.5, 0, 0, -(radius**2) / 2] + spread * np.random.default_rng(seed).standard_normal((20, 6))
    return ek.solve(problem, problem.project(samples), 1e12, inflation=0.1, stop=ek.SteadyState()).mean[-1]


def geometry(conic):
    """Return the centre and the semi-axes."""
    a, b, c, d, e, f = conic
    form = np.array([[a, b / 2], [b / 2, c]])
    centre = np.linalg.solve(form, [-d / 2, -e / 2])
    return centre, np.sqrt((centre @ form @ centre - f) / np.linalg.eigvalsh(form))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file")
    _, x, y = np.loadtxt(parser.parse_args().file, delimiter=",", skiprows=1, unpack=True)
    design = np.column_stack([x * x, x * y, y * y, x, y, np.ones_like(x)])
    exact, fits = by_eigenvalues(design), [by_ensemble(design, seed) for seed in range(5)]
    for name, conic in (("eigenvalues", exact), ("ensemble", fits[0])):
        print("{:12} centre {}, semi-axes {}".format(name, *(part.round(5) for part in geometry(conic))))
    error = np.abs(np.array(fits) / exact - 1).max()
    print(f"Largest relative error in a coefficient, over five seeds: {error:.1e}")
    return not error <= 1e-7


if __name__ == "__main__":
    raise SystemExit(main())
