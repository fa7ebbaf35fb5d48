"""Imports the libraries that may not be installed."""

import importlib
from typing import Any

from deepcam_jax.errors import InputError


def require(module: str, purpose: str, extra: str | None = "microscopy") -> Any:
    """The module, or an error that says how to get it. With no `extra`, that is by its name."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        cure = f"add the extra {extra}, which in a clone is `pip install '.[{extra}]'`"
        if extra is None:
            cure = f"run `pip install {package}`, or use deepcam with Python 3.13"
        raise InputError(f"{purpose} needs the package {package}; {cure}") from None
