"""`iterate` and `Filter`: the discrete constrained ensemble Kalman filter."""
