"""One array from a file of any format."""
