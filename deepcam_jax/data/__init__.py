"""Training examples: their sources, pools and tiles, and the statistics of tiles."""
