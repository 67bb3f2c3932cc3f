"""Turn any method into steps of the ensemble."""
