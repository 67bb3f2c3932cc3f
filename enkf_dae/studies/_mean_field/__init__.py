"""Large ensembles and their moments."""
