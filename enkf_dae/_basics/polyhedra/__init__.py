"""Quadratic programs: the nearest point of a polyhedron, for each member."""
