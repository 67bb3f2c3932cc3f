"""The constraints as the user declares them, and as rows with derivatives in any coordinates."""
