"""The `enkf-dae` command."""
