"""A mesh at the size that matching works at, and the way back."""
