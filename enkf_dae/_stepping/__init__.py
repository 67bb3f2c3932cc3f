"""Turn any method into steps of the ensemble, for the time loop."""
