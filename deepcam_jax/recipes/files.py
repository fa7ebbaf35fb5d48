"""Recipe files: a run's `config.json`, a sweep's `sweep.json`, or a few keys in JSON or TOML."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from deepcam_jax._files import PathLike
from deepcam_jax.errors import InputError
from deepcam_jax.recipes.functions import describe_changes

_STORED = ("config.json", "sweep.json")
_LARGEST = 2**24


class RecipeFile(NamedTuple):
    """What a file asks for."""

    keys: dict[str, Any]  # recipe keys and their values, not yet checked
    preset: str | None = None  # the preset to start from, if the file names one
    config: dict[str, Any] | None = None  # the whole file, if a run or a sweep wrote it


def _text(content: bytes) -> str:
    """UTF-8, 16 or 32. Any other code page can only be in a comment, since recipes are ASCII."""
    text = content.decode(json.detect_encoding(content), errors="replace")
    if "\0" in text:
        raise InputError("it is not text; give JSON or TOML")
    return re.sub(r"\r\n?", "\n", text).replace("\xa0", " ").lstrip("\ufeff").rstrip("\x1a")


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in pairs:
        if key.strip() in values:
            raise InputError(f"it names {key.strip()} twice; give it once")
        values[key.strip()] = value
    return values


def _without_json_extras(text: str) -> str:
    """Blanks the comments and the trailing commas that editors allow, and keeps the positions."""
    for extra in (r"//[^\n]*|#[^\n]*|/\*.*?\*/", r",(?=\s*[]}])"):
        string_or_extra = re.compile(rf'("(?:\\.|[^"\\])*")|{extra}', re.DOTALL)
        text = string_or_extra.sub(lambda found: found[1] or re.sub(r"\S", " ", found[0]), text)
    return text


def _parse(text: str) -> dict[str, Any]:
    """By content, whatever the extension: a TOML document cannot start with a brace."""
    as_json = _without_json_extras(text)
    try:
        if as_json.lstrip().startswith("{"):
            return json.loads(as_json, object_pairs_hook=_unique)
        return tomllib.loads(text)
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"it is not valid JSON at {where}: {error.msg}") from None
    except tomllib.TOMLDecodeError as error:
        cure = 'write lines such as widths = [9, 32], flips = false and sparsity = "printed"'
        raise InputError(f"it is not a JSON object, nor valid TOML: {error}; {cure}") from None


def _interpret(values: dict[str, Any]) -> RecipeFile:
    table = values.pop("recipe") if isinstance(values.get("recipe"), dict) else {}
    if changes := describe_changes(values):
        cure = "pass them to `deepcam_jax.learn`"
        raise InputError(f"it calls for {changes}, which only Python can give; {cure}")
    if table and "format" in values:
        if values.get("seed", table.get("seed")) != table.get("seed"):
            raise InputError("its two seeds differ; make them equal, or delete the outer one")
        return RecipeFile(table, config=values | {"recipe": table})
    keys = _unique([*values.items(), *table.items()])
    preset = keys.pop("preset", None)
    if not (keys or preset):
        raise InputError("it has no keys")
    for key, value in keys.items():
        if isinstance(value, dict) and key != "term_weights":
            raise InputError(f"{key} is a table; put the keys at the top, or under `recipe`")
    return RecipeFile(keys, None if preset is None else str(preset).strip())


def read_recipe_file(path: PathLike) -> RecipeFile:
    """`path` may also be a run's folder or a sweep's."""
    path = Path(path)
    if path.is_dir():
        path = next(filter(Path.is_file, map(path.joinpath, _STORED)), path / _STORED[0])
    with path.open("rb") as file:
        return _interpret(_parse(_text(file.read(_LARGEST))))
