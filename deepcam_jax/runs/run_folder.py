"""A run folder: `config.json`, `history.jsonl`, a checkpoint while it runs, and the model."""

import contextlib
import errno
import importlib.metadata
import json
import logging
import platform
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np

import deepcam_jax
from deepcam_jax._files import PathLike, write_bytes, write_json
from deepcam_jax.errors import InputError
from deepcam_jax.formats.picture import Picture
from deepcam_jax.formats.writing import write_picture
from deepcam_jax.model import file
from deepcam_jax.model.parameters import Model
from deepcam_jax.recipes.functions import differences
from deepcam_jax.recipes.settings import as_text
from deepcam_jax.upgrade import FORMAT_VERSION, upgrade

_LOG = logging.getLogger(__name__)
_CONFIG, _HISTORY, _CHECKPOINT = "config.json", "history.jsonl", "checkpoint.safetensors"
START = "start.safetensors"
History = Sequence[dict[str, Any]]


class Checkpoint(NamedTuple):
    arrays: list[np.ndarray]
    history: list[dict[str, Any]]


def _versions() -> dict[str, str]:
    libraries = ("jax", "jaxlib", "optax", "numpy", "scipy")
    versions = {name: importlib.metadata.version(name) for name in libraries}
    return {"deepcam_jax": deepcam_jax.__version__, "python": platform.python_version(), **versions}


def stored_config(folder: PathLike | None) -> dict[str, Any]:
    """The `config.json` of a run or the `sweep.json` of a sweep; empty for a new folder."""
    for path in (Path(folder, name) for name in (_CONFIG, "sweep.json") if folder):
        try:
            if path.is_file():
                return upgrade(json.loads(path.read_bytes()))
        except ValueError as error:
            cause = error if isinstance(error, InputError) else "it is damaged"
            raise InputError(f"cannot use {path}: {cause}") from None
    return {}


def with_implied_keys(recipe: Any, folder: PathLike | None) -> Any:
    """The recipe, with any keys that an earlier release took for granted in this folder."""
    config = stored_config(folder)
    is_alike = config.get("kind") == ("finetune" if hasattr(recipe, "start") else "train")
    return recipe.replace(**config.get("implied", {})) if is_alike else recipe


def read_history(folder: Path) -> list[dict[str, Any]]:
    path = folder / _HISTORY
    try:
        return [json.loads(line) for line in path.read_bytes().splitlines() if line.strip()]
    except FileNotFoundError:
        return []
    except ValueError:
        raise InputError(f"cannot use {path}: it is damaged") from None


def read_checkpoint(folder: Path) -> Checkpoint:
    """The last one saved, or an empty one."""
    if not (path := folder / _CHECKPOINT).is_file():
        return Checkpoint([], [])
    try:
        arrays, header = file.read_arrays(path)
        return Checkpoint([arrays[str(i)] for i in range(len(arrays))], header["history"])
    except (InputError, KeyError):
        raise InputError(f"{path} is damaged; delete it to start over") from None


def holds(folder: Path, first_file: str) -> bool:
    """Whether a folder has the file that is written first. Anything else in use is refused."""
    is_in_use = folder.is_file() or any(not path.name.startswith(".") for path in folder.glob("*"))
    if is_in_use and not (folder / first_file).is_file():
        raise InputError(f"{folder} is in use, and has no {first_file}; choose a new folder")
    return is_in_use


class BusyError(InputError):
    """Another process holds a run's folder."""


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keeps a second process out. The operating system lets go if this one is killed."""
    folder.mkdir(parents=True, exist_ok=True)
    # A soft lock is a file, which would outlive a killed process and bar the way back.
    lock = filelock.FileLock(folder / ".lock", blocking=False, fallback_to_soft=False)
    with contextlib.ExitStack() as held:
        try:
            held.enter_context(lock)
        except filelock.Timeout:
            message = f"another process is at work in {folder}; wait, or choose another"
            raise BusyError(message) from None
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
            _LOG.warning("this file system has no locks; run one process at a time in %s", folder)
        yield


class RunFolder:
    """With a path of None it keeps nothing, so that callers need no second code path."""

    def __init__(
        self,
        path: PathLike | None,
        kind: str,
        recipe: Any,
        changes: dict[str, Any] | None = None,
        start: Model | None = None,
        start_name: str | None = None,
    ) -> None:
        """Refuses at once a folder that holds something else, or a run of another recipe.

        `changes` names the user's own functions. `start` is the model that the run improves.
        """
        self._path, self.kind = None if path is None else Path(path), kind
        self.recipe, self.changes = with_implied_keys(recipe, path), dict(changes or {})
        self._start, self._start_name = start, start_name
        self.has_begun()

    def has_begun(self, **inputs: str) -> bool:
        """Whether the folder holds this run. It is an error if it holds another."""
        if self._path is None or not holds(self._path, _CONFIG):
            return False
        config = stored_config(self._path)
        if config.get("kind") != self.kind or not isinstance(config.get("recipe"), dict):
            raise InputError(f"{self._path} was not made by `deepcam {self.kind}`; choose another")
        # Through the class, so that keys newer than the run take their defaults.
        old, new = type(self.recipe).from_dict(config["recipe"]), self.recipe
        changes = [
            f"{key}={as_text(old.get(key))}, not {as_text(new.get(key))}"
            for key in new.to_dict() | old.to_dict()
            if old.get(key) != new.get(key)
        ]
        old_inputs = config.get("inputs", {})
        changes += [f"other {key}" for key in inputs if old_inputs.get(key) != inputs[key]]
        changes += differences(config, self.changes)
        if listing := "; ".join(changes):
            raise InputError(f"{self._path} was made with {listing}; choose another folder")
        return True

    @contextlib.contextmanager
    def opened(self, **inputs: str) -> Iterator[None]:
        """Begins or resumes the run. `inputs` are fingerprints of what it learns from."""
        if self._path is None:
            yield
            return
        with _locked(self._path):
            if not self.has_begun(**inputs):
                config = {"format": FORMAT_VERSION, "kind": self.kind, "seed": self.recipe.seed}
                config |= {"recipe": self.recipe.to_dict(), **self.changes}
                config |= {"inputs": inputs, "versions": _versions()}
                write_json(self._path / _CONFIG, config | {"start": self._start_name})
            if self._start and not (self._path / START).exists():
                file.save(self._start, self._path / START)
            yield

    def finished_model(self) -> Model | None:
        if self._path is None or not (self._path / file.MODEL_FILE_NAME).is_file():
            return None
        return file.read_model(self._path / file.MODEL_FILE_NAME)

    def checkpoint(self) -> Checkpoint:
        return Checkpoint([], []) if self._path is None else read_checkpoint(self._path)

    def _write_history(self, folder: Path, history: History) -> None:
        write_bytes(
            folder / _HISTORY, "".join(f"{json.dumps(record)}\n" for record in history).encode()
        )

    def save_checkpoint(self, arrays: Sequence[Any], history: History) -> None:
        if self._path is not None:
            named = {str(index): array for index, array in enumerate(arrays)}
            file.write_arrays(self._path / _CHECKPOINT, named, {"history": history})
            self._write_history(self._path, history)

    def save_interim(self, model: Model) -> None:
        if self._path is not None:
            file.save(model, self._path / f"after-layer-{model.architecture.depth}.safetensors")

    def save_picture(self, draw: Callable[[], np.ndarray]) -> None:
        if self._path is not None:
            write_picture(self._path / "before_and_after.png", Picture.of(draw()))

    def finish(self, model: Model, history: History) -> None:
        if self._path is not None:
            self._write_history(self._path, history)
            file.save(model, self._path / file.MODEL_FILE_NAME)
            (self._path / _CHECKPOINT).unlink(missing_ok=True)
