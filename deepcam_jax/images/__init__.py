"""Pixels, in NumPy. Knows nothing of files or models."""
