"""Methods with fixed steps, for studies of order. They use nothing but the public `DAE`."""
