"""The index, conditioning and spectrum of the system."""
