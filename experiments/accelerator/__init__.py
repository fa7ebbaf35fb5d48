"""Checks that a GPU or a TPU gives the CPU's results, and times the two side by side."""
