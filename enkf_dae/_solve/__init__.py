"""`solve`: integrate the flow."""
