"""The dynamics layer: span, flow, residual, Jacobian, preconditioner and projection."""
