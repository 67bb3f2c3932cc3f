"""Studies of the mean field: the large-ensemble limit, the kinetic equation and the moment closure."""

from ._mean_field_kinetic import kinetic_equation
from ._mean_field_limit import large_ensemble_limit
from ._mean_field_moments import moment_equations

__all__ = ["kinetic_equation", "large_ensemble_limit", "moment_equations"]
