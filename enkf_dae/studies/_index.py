"""Studies of the index: the matrices S_j, the rank test, and the conditioning of an implicit step."""

from ._index_diagnostics import index_diagnostics
from ._index_formulations import differentiation_index, step_conditioning

__all__ = ["differentiation_index", "index_diagnostics", "step_conditioning"]
