"""Users' functions inside `jit`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from deepcam_jax.errors import InputError


def static_function(function: Any, name: str) -> Callable[..., Any]:
    """A user's function may read values that have changed, so `jit` must take it for a new one."""
    if not callable(function):
        raise InputError(f"{name} must be a function, not {function!r}")
    is_stock = str(getattr(function, "__module__", "")).startswith(f"{__package__}.")
    return function if is_stock else functools.partial(function)


def scalar_of(function: Callable[..., Any], arguments: tuple[Any, ...], name: str, use: str) -> Any:
    """Calls a user's function. `use` says how one is written, for when that fails."""
    try:
        result = function(*arguments)
    except TypeError as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        if isinstance(error, jax.errors.JAXTypeError):
            use = "it is compiled, so use jax.numpy in place of NumPy, `if` and `max`"
        raise InputError(f"{name} failed: {cause}; {use}") from error
    if result is None or jnp.shape(result):
        found = "None" if result is None else f"shape {jnp.shape(result)}"
        raise InputError(f"{name} must return a scalar, not {found}")
    return jnp.asarray(result)
