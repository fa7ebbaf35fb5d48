"""`restore_file`, `upscale_file` and `deconvolve_file`, which do what the commands do."""

import hashlib
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike

from deepcam_jax._files import PathLike, check_distinct
from deepcam_jax.deconvolution.tiles import Optics, deconvolution_plan
from deepcam_jax.errors import InputError, unknown
from deepcam_jax.inference.plan import InferenceOptions, ModelLike, checked, make_plan
from deepcam_jax.jobs import many_files
from deepcam_jax.jobs.many_files import Report
from deepcam_jax.jobs.one_file import FileOptions, Work
from deepcam_jax.jobs.resumable import stamp

Sources = PathLike | Sequence[PathLike]
Result = Path | Report


def _file_options(given: dict[str, Any], *others: str) -> FileOptions:
    for name in given.keys() - FileOptions._fields:
        raise unknown("option", name, (*others, *FileOptions._fields))
    if given.get("zarr_version") not in (None, "0.4", "0.5"):
        raise InputError("zarr_version must be '0.4' or '0.5'")
    return FileOptions(**{name: value for name, value in given.items() if value is not None})


def _digest(tree: Any) -> str:
    """Of settings, with the weights of any model among them."""
    leaves, structure = jax.tree.flatten(tree)
    parts = [np.asarray(x).tobytes() if hasattr(x, "__array__") else x for x in leaves]
    return hashlib.sha256(repr((structure, parts)).encode()).hexdigest()


def _run(source: Sources, target: PathLike, inference: InferenceOptions, **given: Any) -> Any:
    inference, options = checked(inference), _file_options(given)  # one mistake, not one a file
    if options.compare:  # it draws a picture, in 8 bits, so no type is chosen for it
        inference = inference._replace(dtype=None, restores=False)
    key = _digest(inference._replace(strength=float(inference.strength)))
    work = Work(lambda picture, name: make_plan(picture, inference, name), key, options)
    return many_files.run(source, target, work)


def restore_file(
    source: Sources,
    target: PathLike,
    model: ModelLike = None,
    *,
    strength: float = 1,
    ensemble: bool = False,
    dtype: DTypeLike | None = None,
    value_range: Sequence[float] | None = None,
    separate_alpha: bool = False,
    **options: Any,
) -> Result:
    """Denoises a file, several files or a folder, as `deepcam restore` does.

    Metadata is kept, a stack need not fit in memory, and a job that was killed resumes. Notes are
    logged at the level INFO.

    Args:
        source: a file, a folder, a pattern with `*`, or a list of those.
        target: a file, whose extension gives the format; or a folder for the outputs.
        model, strength, ensemble, dtype: as for `restore`.
        value_range, separate_alpha: as for `upscale`.
        **options: the command's other flags: `axes`, `format`, `quality`, `zarr_version`, `check`,
            `compare`, `overwrite`, `max_pixels`, `scheduler` and `worker_timeout`.

    Returns:
        The path of a lone output. For several, the lists `done`, `skipped` and `failed`. If any
        failed, the rest are done first, and the `InputError` has those lists as its `report`.
    """
    shared = ensemble, value_range, separate_alpha, dtype
    inference = InferenceOptions(model, None, None, None, *shared, True, strength)
    return _run(source, target, inference, **options)


def upscale_file(
    source: Sources,
    target: PathLike,
    model: ModelLike = None,
    *,
    scale: float | None = None,
    width: int | None = None,
    height: int | None = None,
    ensemble: bool = False,
    dtype: DTypeLike | None = None,
    value_range: Sequence[float] | None = None,
    separate_alpha: bool = False,
    **options: Any,
) -> Result:
    """Enlarges a file, several files or a folder, as `deepcam upscale` does.

    The arguments are those of `upscale` and of `restore_file`, and so is the result.
    """
    shared = ensemble, value_range, separate_alpha, dtype
    return _run(source, target, InferenceOptions(model, scale, width, height, *shared), **options)


def deconvolve_file(source: Sources, target: PathLike, psf: Any = None, **options: Any) -> Result:
    """`deconvolve` for files, with their own voxel sizes. The rest is as for `restore_file`."""
    optics = Optics(psf, **{key: options.pop(key) for key in Optics._fields if key in options})
    files = [Path(x) for x in jax.tree.leaves(psf) if isinstance(x, str | os.PathLike)]
    for path in files:
        check_distinct(Path(target), path, "name")
    key = _digest((jax.tree.leaves(optics), [*map(stamp, files)]))
    chosen = _file_options(options, *Optics._fields)
    return many_files.run(source, target, Work(partial(deconvolution_plan, optics), key, chosen))
