"""From a problem and an ensemble to a flow: the checks, the choice of axes and the consistent start."""
