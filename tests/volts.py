"""A small quantity with a unit, built as astropy's is, so that the tests of units need no library."""

import numpy as np

SIZES = {"V": 1.0, "mV": 1e-3}


class Quantity(np.ndarray):
    def __new__(cls, value, unit):
        self = np.array(value, float).view(cls)
        self.unit = unit
        return self

    def __array_finalize__(self, other):
        self.unit = getattr(other, "unit", None)

    @property
    def value(self):
        return self.view(np.ndarray)

    def to(self, unit):
        return Quantity(self.value * SIZES[self.unit] / SIZES[unit], unit)
