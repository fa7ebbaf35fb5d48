"""Pixels and files, in NumPy. Knows nothing of models."""
