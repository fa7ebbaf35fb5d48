"""From pictures to tiles: data sets, pools, sampling, and the statistics of tiles."""
