"""A problem and an initial ensemble, checked and written in the coordinates that a run works in."""
