"""Deep convolutional analysis dictionary models (DeepCAM) for restoring images, in JAX.

The names here, and in `analysis`, `baselines` and `inverse`, are the public interface. Every
other module is internal.
"""

import lazy_loader

__version__ = "0.4.0"

# The stub lists the names. Each is imported on first use, so that `--help` need not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
