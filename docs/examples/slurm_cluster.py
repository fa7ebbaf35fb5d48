"""Restores a store on Slurm: python slurm_cluster.py IN.ome.zarr OUT.ome.zarr"""

import subprocess
import sys

from dask_jobqueue import SLURMCluster

source, target = sys.argv[1:]

# With cores=1 a worker takes one block at a time, and spreads it over its job_cpu processors.
job = {"cores": 1, "job_cpu": 1, "memory": "4GB", "walltime": "01:00:00"}
with SLURMCluster(n_workers=2, **job) as cluster:
    cluster.wait_for_workers(1, timeout=600)  # a job that Slurm refuses would never start
    command = ["restore", source, target, "--scheduler", cluster.scheduler_address]
    subprocess.run([sys.executable, "-m", "deepcam_jax", *command], check=True)
