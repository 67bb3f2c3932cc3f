"""What the user states, with its checks."""
