"""The tables and figures of the paper, and trials of its method."""
