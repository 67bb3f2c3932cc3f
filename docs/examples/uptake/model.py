import numpy as np


def uptake(u, times):
    capacity, rate = u
    curve = capacity * (1 - np.exp(-rate * times))
    return np.column_stack([curve, curve])  # one column for each flask
