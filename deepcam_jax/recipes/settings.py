"""The fields of a recipe: their ranges, and their spelling as text."""

import copy
import dataclasses
import math
import numbers
import re
import typing
from collections.abc import Mapping
from typing import Any

from deepcam_jax.errors import InputError, unknown

Table = tuple[tuple[str, float], ...]  # named factors, of which those of 1 are left out
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_NOUNS = {int: "a whole number", float: "a finite number", bool: "true or false"}


def setting(
    default: Any,
    *,
    least: float = 0,
    most: float = math.inf,
    choices: tuple[str, ...] = (),
    batched: bool = False,
) -> Any:
    """A recipe field. Members of a sweep that differ only in `batched` fields share a batch."""
    limits = {"least": least, "most": most, "choices": choices, "batched": batched}
    return dataclasses.field(default=default, metadata=limits)


def entry_field(table: dataclasses.Field[Any], name: str) -> dataclasses.Field[Any]:
    if not re.fullmatch(r"\w[\w.-]*", name):  # it becomes part of a folder's name
        raise InputError(f"{name!r} cannot name one of the {table.name}; use letters and digits")
    entry = copy.copy(table)
    entry.name, entry.type = f"{table.name}.{name}", float
    return entry


def flattened(values: Mapping[str, Any]) -> dict[str, Any]:
    """With each entry of a mapping among them as a key of its own: {"a": {"b": 1}} has "a.b"."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        is_table = isinstance(value, Mapping)
        flat |= flattened({f"{key}.{x}": value[x] for x in value}) if is_table else {key: value}
    return flat


def _number(kind: type, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise ValueError
    number = float(value)
    if not math.isfinite(number) or (kind is int and not number.is_integer()):
        raise ValueError
    return kind(value if isinstance(value, numbers.Integral) or str(value).isdigit() else number)


def _scalar(field: dataclasses.Field[Any], value: Any) -> Any:
    """`value` in the field's type, or in the type of its items if it is a tuple."""
    kind: Any = (typing.get_args(field.type) or (field.type,))[0]
    limits = field.metadata
    if kind is str:
        if (word := str(value).strip().lower()) not in limits["choices"]:
            raise unknown(field.name, value, limits["choices"])
        return word
    try:
        if kind is bool:
            return _TRUTHS[str(value).strip().lower()]
        number = _number(kind, value)
    except (KeyError, ValueError):
        raise InputError(f"{field.name} takes {_NOUNS[kind]}, not {value!r}") from None
    if not limits["least"] <= number <= limits["most"]:
        upper = f" and at most {limits['most']}" if limits["most"] < math.inf else ""
        raise InputError(f"{field.name} must be at least {limits['least']}{upper}, not {value}")
    return number


def coerce(field: dataclasses.Field[Any], value: Any) -> Any:
    """`value` in the field's type. A tuple is written 9,25 or [9,25], and if empty, [] or none."""
    if field.type is Table:
        if not isinstance(value, Mapping | tuple):
            raise InputError(f"{field.name} takes a name, as in {field.name}.sparsity=2")
        entries = {name: _scalar(entry_field(field, name), x) for name, x in dict(value).items()}
        return tuple(sorted((name, x) for name, x in entries.items() if x != 1))
    if typing.get_origin(field.type) is not tuple:
        return _scalar(field, value)
    if isinstance(value, str):
        value = [] if value.strip().lower() == "none" else re.findall(r"[^\s,\[\]()]+", value)
    values = tuple(value) if hasattr(value, "__iter__") else (value,)
    if field.default and not values:
        raise InputError(f"{field.name} needs at least one value")
    return tuple(_scalar(field, item) for item in values)


def as_text(value: Any) -> str:
    """The inverse of `coerce`."""
    if isinstance(value, tuple | list):
        return ",".join(map(as_text, value))
    return str(value).lower()
