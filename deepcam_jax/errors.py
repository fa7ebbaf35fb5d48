"""The errors that a user can mend."""

import difflib
from collections.abc import Iterable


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
