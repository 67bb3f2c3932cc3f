"""The nearest feasible point in the metric of a covariance: the implicit half of the discrete schemes."""
