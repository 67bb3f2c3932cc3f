"""The seam at which a user gives a flow of their own."""
