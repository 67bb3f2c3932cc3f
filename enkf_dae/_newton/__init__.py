"""Newton's algebra: the Jacobian, the preconditioner, and when to refresh them."""
