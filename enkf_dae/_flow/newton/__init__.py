"""Newton's algebra for the residual: the Jacobian, the preconditioner, and when to refresh them."""
