"""Algorithm 2, in `algorithm`, and a module for each of its stages."""
