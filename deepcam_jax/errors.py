"""The errors that a user can mend."""

import contextlib
import difflib
import importlib
import re
from collections.abc import Iterable, Iterator
from typing import Any

_XLA_IS_FULL = re.compile("RESOURCE_EXHAUSTED|Out of memory|std::bad_alloc")


class InputError(ValueError):
    """A bad file, array, flag or recipe. The message is one line: the cause, then the cure."""


class DivergedError(InputError):
    """Learning gave NaN or infinity."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not in `known`, with the nearest one that is."""
    known = list(known)
    nearest = difflib.get_close_matches(str(name), known, n=1)
    cure = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(known)}"
    return InputError(f"unknown {kind} {name!r}; {cure}")


def _is_out_of_memory(error: Exception) -> bool:
    """XLA's error is known by its text, since its class would need JAX."""
    is_xla = isinstance(error, RuntimeError | ValueError) and not isinstance(error, InputError)
    return isinstance(error, MemoryError) or (is_xla and bool(_XLA_IS_FULL.search(str(error))))


def is_mendable(error: Exception) -> bool:
    """Whether an error is the user's to mend, and not a bug."""
    return isinstance(error, InputError | OSError) or _is_out_of_memory(error)


def describe_error(error: Exception) -> str:
    """One line for a mendable error."""
    if _is_out_of_memory(error):
        return "out of memory; try a smaller image, scale or recipe"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return " ".join(str(error).splitlines())


@contextlib.contextmanager
def naming(name: object) -> Iterator[None]:
    """Within this, a mistake is said to be about the file of this name."""
    try:
        yield
    except InputError as error:
        raise InputError(error if str(name) in str(error) else f"{name}: {error}") from None


def printable(text: object) -> str:
    """Text from a file or a file's name, with nothing that a terminal would act on."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def require(module: str, purpose: str, extra: str | None = "microscopy") -> Any:
    """The module, or an error that says how to get it. With no `extra`, that is by its name."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        cure = f"add the extra {extra}, which in a clone is `pip install '.[{extra}]'`"
        if extra is None:
            cure = f"run `pip install {package}`, or use deepcam with Python 3.14"
        raise InputError(f"{purpose} needs the package {package}; {cure}") from None
