"""Binaries that make every figure in the docs. Run one as `python -m experiments.paper.sizes`."""
