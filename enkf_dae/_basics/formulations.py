"""The names of the four ways to write the constraint as an algebraic equation."""

from __future__ import annotations

FORMULATIONS = ("index1", "unstabilized", "index2", "ggl")
#: The formulations that have A itself as an equation, and not only its derivative.
POSITION_FORMS = ("index2", "ggl")
