"""An output that is filled over hours lies in a hidden folder, until it is whole."""

import contextlib
import json
import shutil
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from deepcam_jax.errors import InputError
from deepcam_jax.formats import stores


def folder_of(target: Path) -> Path:
    code = zlib.crc32(target.name.encode(errors="replace"))
    return target.absolute().with_name(f".{target.name[:48]}.{code:08x}.unfinished")


def check_room(target: Path, size: float) -> None:
    """Refuses an output of this many bytes if its disk cannot take them."""
    existing = next(folder for folder in target.absolute().parents if folder.exists())
    if size > (free := shutil.disk_usage(existing).free):
        cause = f"it needs {size / 1e9:,.2f} GB or more, and its disk has {free / 1e9:,.2f} GB free"
        raise InputError(f"cannot write {target}: {cause}; make room, or write to another disk")


class Draft:
    """The output so far, at `path`, and a journal of the tasks `done` and their results."""

    def __init__(self, folder: Path, fingerprint: str) -> None:
        self.path, self._journal = folder / "output", folder / "journal"
        self.done: dict[str, Any] = {}
        for line in self._journal.read_bytes().splitlines() if self._journal.exists() else ():
            with contextlib.suppress(ValueError):  # a kill may have torn it
                self.done |= json.loads(line)
        self.was_of_other_work = self.done.get("fingerprint", fingerprint) != fingerprint
        if self.was_of_other_work or not ("created" in self.done and self.path.exists()):
            self._journal.unlink(missing_ok=True)
            _remove(self.path)
            self.done = {}
            self.record("fingerprint", fingerprint)

    def record(self, task: str, result: Any) -> None:
        with self._journal.open("a", encoding="ascii") as file:
            file.write("\n" + json.dumps({task: result}))
        self.done[task] = result

    @property
    def has_work(self) -> bool:
        return bool(self.done.keys() - {"fingerprint", "created"})


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)


def _put_in_place(path: Path, target: Path) -> None:
    if target.is_dir() or (path.is_dir() and target.exists()):  # no system replaces these at once
        _remove(earlier := path.with_name("replaced"))
        target.rename(earlier)
    path.replace(target)


@contextlib.contextmanager
def drafting(target: Path, fingerprint: str) -> Iterator[Draft]:
    """Resumes the draft that has this fingerprint. It becomes `target` if the block succeeds."""
    import filelock  # which one photograph need not wait for

    if target.is_dir() and not stores.is_marked(target) and any(target.iterdir()):
        raise InputError(
            f"cannot write {target}: it is a folder of other files; choose another name"
        )
    (folder := folder_of(target)).mkdir(parents=True, exist_ok=True)
    lock, is_worthless = filelock.FileLock(folder / "lock", timeout=0), False
    try:
        with lock:
            draft = Draft(folder, fingerprint)
            try:
                yield draft
                _put_in_place(draft.path, target)
                is_worthless = True
            finally:
                is_worthless |= not draft.has_work
    except filelock.Timeout:
        raise InputError(f"another job is writing {target}; wait for it, or stop it") from None
    except InputError as error:
        kept = "" if is_worthless else f". The work so far is in {folder.name}"
        raise InputError(f"{error}{kept}") from None
    finally:
        if is_worthless:
            shutil.rmtree(folder, ignore_errors=True)
