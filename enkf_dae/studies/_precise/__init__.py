"""The flow in arithmetic of many digits."""
