"""What `solve` and the filter share: the checks of each state of an ensemble, and of its last."""
