"""`python -m deepcam_jax` is the `deepcam` program."""

import sys

from deepcam_jax.commands import main

sys.exit(main())
