"""Many layer-wise runs at once: batched by `vmap`, sharded over devices, shared among hosts."""

import collections
import contextlib
import functools
import math
import time
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
from tqdm import tqdm

from deepcam_jax._files import PathLike
from deepcam_jax._members import is_one_cpu, shared
from deepcam_jax._parallel import serial_blas
from deepcam_jax._progress import Progress
from deepcam_jax.errors import InputError
from deepcam_jax.layerwise.method import Method
from deepcam_jax.model.shipped import load
from deepcam_jax.plots.style import save_figure
from deepcam_jax.plots.sweeps import sweep_figure
from deepcam_jax.recipes.batch import shape_key
from deepcam_jax.recipes.presets import preset
from deepcam_jax.recipes.recipe import BaseRecipe, Recipe
from deepcam_jax.runs import sweep_folder
from deepcam_jax.runs.driver import Learner, Run, run_batch
from deepcam_jax.runs.hosts import Heartbeat
from deepcam_jax.runs.members import Member, list_members, member_bytes
from deepcam_jax.runs.run_folder import RunFolder
from deepcam_jax.runs.sweep_folder import Result
from deepcam_jax.runs.training import Training
from deepcam_jax.runs.versions import as_of_format
from deepcam_jax.samples import datasets
from deepcam_jax.samples.pool import Pools, build_pools
from deepcam_jax.samples.scoring import psnrs, score_tiles
from deepcam_jax.samples.tiles import Sampler

_GIB = 2**30
_POOL_KEYS = ("sampling_seed", "held_out_share", "pool_pixels", "zooms")


def _pool_loader(images: datasets.Images) -> Callable[[Recipe], Pools]:
    """Reads the images again only for a recipe that would make other pools of them."""
    sources = list(images) if isinstance(images, Iterator) else images

    @functools.lru_cache(maxsize=2)
    def read(recipe: BaseRecipe, least_side: int) -> Pools:
        return build_pools(datasets.training_images(sources), recipe, least_side)

    return lambda recipe: read(
        BaseRecipe(**{key: getattr(recipe, key) for key in _POOL_KEYS}), recipe.least_image_side
    )


def batch_size(recipe: Recipe, count: int, devices: Sequence[Any], memory_gib: float | None) -> int:
    """The length of the `vmap`: a multiple of the device count, even over as few rounds as fit."""
    if memory_gib is None:
        limit = (devices[0].memory_stats() or {}).get("bytes_limit")
        memory_gib = 0.75 * limit * len(devices) / _GIB if limit else 4
    fitting = max(int(memory_gib * _GIB / len(devices) / member_bytes(recipe)), 1)
    rounds = math.ceil(count / (fitting * len(devices)))
    return math.ceil(count / (rounds * len(devices))) * len(devices)


def _groups(members: Sequence[Member], folder: Path) -> list[list[Member]]:
    """The members that have yet to end, by their shapes and by how far they have come."""
    groups: dict[Hashable, list[Member]] = collections.defaultdict(list)
    for member in members:
        if not sweep_folder.has_ended(folder / member.name):
            saved = RunFolder(folder / member.name, "train", member.recipe).checkpoint()
            groups[shape_key(member.recipe), len(saved.arrays)].append(member)
    return list(groups.values())


def _run_batch(
    learner: Learner, batch: Sequence[Member], folder: Path, pools: Pools, name: str, length: int
) -> Iterator[Progress]:
    with contextlib.ExitStack() as opened:
        runs = []
        for member in batch:
            run_folder = learner.folder(folder / member.name, member.recipe)
            opened.enter_context(run_folder.opened(images=pools.fingerprint))
            runs.append(Run(run_folder, name, None))
        yield from run_batch(learner, runs, pools, 1 if is_one_cpu() else length)
        for member, run in zip(batch, runs, strict=True):
            if run.failure:
                sweep_folder.mark_failed(folder / member.name, run.failure)


def _result(
    member: Member, run: Path, base: Recipe, pools_for: Callable[[Recipe], Pools]
) -> Result:
    if reason := sweep_folder.failure(run):
        return Result(member.name, member.settings, run, None, reason)
    model = load(run)
    score = model.provenance[-1]["held_out_psnr"]
    if member.settings.keys() & {"zooms", "flips", "pool_pixels"}:
        # These keys change a run's own held-out tiles, so all are scored on the base recipe's.
        common = member.recipe.replace(
            zooms=base.zooms, flips=base.flips, pool_pixels=base.pool_pixels
        )
        sampler = Sampler(pools_for(common).held_out, common)
        tiles = score_tiles(sampler, model.architecture.receptive_field)
        score = float(psnrs(shared(model.parameters), tiles)[0])
    return Result(member.name, member.settings, run, score, None)


def sweep(
    images: datasets.Images,
    recipe: Recipe | str = "paper",
    *,
    out: PathLike,
    grid: Mapping[str, Sequence[Any]] | None = None,
    ranges: Mapping[str, Sequence[float]] | None = None,
    samples: int = 16,
    memory_gib: float | None = None,
    timeout: float = 60,
    progress: bool = False,
) -> list[Result]:
    """Learns a model for each setting, and ranks them on held-out training images.

    Args:
        images: as for `learn`.
        recipe: what every member starts from, or the name of a preset.
        out: the sweep's folder. Members that have ended there are not run again.
        grid: recipe keys and their values. Every combination is a member.
        ranges: recipe keys and their (low, high), drawn log-uniformly from the recipe's seed.
        samples: how many draws from the ranges. Each is combined with the whole grid.
        memory_gib: the budget of this process. By default 4, or 3/4 of its accelerators' memory.
        timeout: the seconds of silence after which another process counts as lost.
        progress: show a bar on standard error.

    Returns:
        The members, best first and failures last. Each has `name`, `settings`, `folder`,
        `held_out_psnr` and `failure`.
    """
    base, folder = preset(recipe) if isinstance(recipe, str) else recipe, Path(out)
    if not timeout > 0 or not (memory_gib is None or 0 < memory_gib < math.inf):
        raise InputError("timeout and memory_gib must be above zero")
    members = list_members(base, grid or {}, ranges or {}, samples)
    version = sweep_folder.version(folder)
    members = [one._replace(recipe=as_of_format(one.recipe, version)) for one in members]
    sweep_folder.claim(folder, base, members, write=False)
    runs = {
        member.name: RunFolder(folder / member.name, "train", member.recipe) for member in members
    }
    rank, devices = jax.process_index(), jax.local_devices()
    pools_for, images_name = _pool_loader(images), datasets.describe(images)

    with (
        serial_blas(),
        Heartbeat(folder, timeout) as heartbeat,
        tqdm(
            total=len(members), unit="member", disable=not progress or rank > 0, leave=False
        ) as bar,
    ):

        def is_complete() -> bool:
            ended = sum(sweep_folder.has_ended(folder / name) for name in runs)
            bar.update(ended - bar.n)
            if ended < len(members):
                heartbeat.check()
            return ended == len(members)

        for member in members:
            runs[member.name].has_begun(images=pools_for(member.recipe).fingerprint)
        sweep_folder.claim(folder, base, members, write=True)
        for group in _groups(members[rank :: jax.process_count()], folder):
            pools = pools_for(group[0].recipe)
            size = batch_size(group[0].recipe, len(group), devices, memory_gib)
            for start in range(0, len(group), size):
                batch = group[start : start + size]
                for _ in _run_batch(Training(Method()), batch, folder, pools, images_name, size):
                    is_complete()
        while not is_complete():
            time.sleep(min(1, timeout / 10))

    results = [_result(member, folder / member.name, base, pools_for) for member in members]
    results.sort(
        key=lambda result: math.inf if result.held_out_psnr is None else -result.held_out_psnr
    )
    if rank == 0:
        sweep_folder.write_results(folder, results)
        scores = [(result.settings, result.held_out_psnr) for result in results]
        save_figure(sweep_figure(scores), folder / "results.png")
    return results
