"""The paper's equations: covariance, data term, multipliers and residual."""
