"""How far a point is from the KKT conditions."""
