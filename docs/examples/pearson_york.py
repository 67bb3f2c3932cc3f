"""A straight line through points with errors in both coordinates: Pearson's points with York's weights."""

import numpy as np

import enkf_dae as ek

x = np.array([0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4])
y = np.array([5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5])
x_weights = np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1])
y_weights = np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500])


def distances(line):
    """Return each point's distance from a x + b y = c, in units of its own error."""
    a, b, c = line
    return (a * x + b * y - c) / np.sqrt(a**2 / x_weights + b**2 / y_weights)


unit_normal = ek.QuadraticEquality([2, 2, 0], c=-1)  # a² + b² = 1
problem = ek.Problem(distances, np.zeros(10), noise_std=1, constraint=unit_normal)
samples = np.random.default_rng(0).normal([0.5, 0.9, 5], [0.1, 0.1, 0.5], (8, 3))
solution = ek.solve(problem, problem.project(samples), 1e12, inflation=0.1, stop=ek.SteadyState())

a, b, c = solution.mean[-1]
slope, intercept = -a / b, c / b
print(f"slope {slope:.6f}, intercept {intercept:.5f}")
