"""Any image through any model: the plan, strips, tiles, fast kernels and the choice of a model."""
