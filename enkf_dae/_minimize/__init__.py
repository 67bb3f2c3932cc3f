"""`minimize`: a constrained Levenberg-Marquardt search."""
