"""Move samples, from however far, into the feasible set."""
