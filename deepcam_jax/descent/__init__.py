"""Gradient descent: one loop, its optimisers and coordinates, and end-to-end training."""
