"""Imports the libraries that only an extra installs."""

import importlib
from typing import Any

from deepcam_jax.errors import InputError


def require(module: str, purpose: str, extra: str = "microscopy") -> Any:
    """The module, or an error that says how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        cure = f"in deepcam's folder, run `pip install '.[{extra}]'`"
        raise InputError(
            f"{purpose} needs the package {module.partition('.')[0]}; {cure}"
        ) from None
