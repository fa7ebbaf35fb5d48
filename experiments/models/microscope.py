"""Trains the preset `microscope` on a GPU, and writes the model to --out.

A GPU takes tiles twenty times as fast as the simulator can draw them. So every spare core draws
tiles into a replay buffer on the device, and each step takes a random batch from that buffer.
A third of the tiles get adversarial noise. The rest is as in the preset `microscope`.
Run it with XLA_FLAGS=--xla_gpu_enable_triton_gemm=false, or it spends minutes compiling.
"""

import concurrent.futures
import functools
import itertools
import multiprocessing
import os
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from absl import flags, logging
from PIL import Image

import deepcam_jax
from deepcam_jax import FinetuneRecipe, Model
from deepcam_jax._members import member, shared
from deepcam_jax._parallel import serial_blas
from deepcam_jax.data import datasets, making
from deepcam_jax.data.tiles import Tiles, as_tiles, named_rng
from deepcam_jax.descent import coordinates, end_to_end, loop, losses, soap, starts
from deepcam_jax.images import dihedral
from deepcam_jax.model.forward import predict_tiles
from deepcam_jax.model.operations import box_mean
from deepcam_jax.model.parameters import Parameters
from deepcam_jax.model.preprocessing import channel_steps
from experiments import harness

_OUT = flags.DEFINE_string(
    "out", "runs/microscope.safetensors", "Where the model is saved, each minute."
)
_START = flags.DEFINE_string("start", None, "A model to go on from.")
_IMAGES = flags.DEFINE_list("images", "Train400,Train400,T91,CID22/training", "Photographs.")
_MINUTES = flags.DEFINE_float("minutes", 15, "How long to learn.")
_RATES = flags.DEFINE_list("rates", "1.5e-3,0", "The learning rate at the start and at the end.")
_KEYS = flags.DEFINE_multi_string("set", [], "KEY=VALUE, to change in the preset.")
_BUFFER = flags.DEFINE_integer("buffer", 2000, "The blocks of tiles to keep. One takes 20 MB.")
_BLOCK, _STEPS_A_CALL, _WARM_UP_SECONDS = 32, 20, 3
_HARDENED, _MOST_NUDGE = 16, 0.25  # tiles of a batch, and deviations of their noise
# On a GPU, one refresh of the eigenbases takes as long as dozens of steps.
loop.OPTIMIZERS["rare soap"] = soap.scale_by_soap(refresh_every=120)

_photographs: list[np.ndarray] = []  # which forked workers inherit


def _block(recipe: FinetuneRecipe, index: int) -> Tiles:
    """Fresh exposures, with the tiles along the first axis."""
    rng, margin = named_rng(recipe.sampling_seed, "replay", index), 2 * recipe.fold
    side, pairs = recipe.tile_size * recipe.fold + 2 * margin, []
    large = [one for one in _photographs if min(one.shape[:2]) >= side]
    areas = np.array([one.size for one in large])
    for choice in rng.choice(len(large), _BLOCK, p=areas / areas.sum()):
        top, left = rng.integers(np.subtract(large[choice].shape[:2], side - 1))
        crop = dihedral.turned(
            large[choice][top : top + side, left : left + side], int(rng.integers(8))
        )
        pairs.append(making.exposure(rng, crop, recipe))
    inputs, targets = map(np.stack, zip(*pairs, strict=True))
    tiles = as_tiles(inputs, targets[:, margin:-margin, margin:-margin], recipe, margin)
    return Tiles(*(np.ascontiguousarray(x.swapaxes(0, 1)) for x in tiles))


def _simulation(recipe: FinetuneRecipe) -> Iterator[Tiles | None]:
    """Blocks as they are finished, and None whenever there is none yet."""
    workers = max(len(os.sched_getaffinity(0)) - 1, 1)
    fork = multiprocessing.get_context("fork")
    with concurrent.futures.ProcessPoolExecutor(workers, fork) as pool:
        jobs = (pool.submit(_block, recipe, index) for index in itertools.count())
        pending = set(itertools.islice(jobs, 8 * workers))
        while True:
            for job in [one for one in pending if one.done()]:
                pending = pending - {job} | {next(jobs)}
                yield job.result()
            yield None


@functools.partial(jax.jit, donate_argnums=0)
def _stored(buffer: Tiles, block: Tiles, place: int) -> Tiles:
    return jax.tree.map(
        lambda x, y: jax.lax.dynamic_update_slice_in_dim(x, y, place, 0), buffer, block
    )


@jax.jit
def _batches(buffer: Tiles, chosen: jax.Array) -> Tiles:
    """[steps, 1 member, channels, tiles, height, width], from [steps, tiles] of places."""
    return Tiles(*(x[chosen].swapaxes(1, 2)[:, None] for x in buffer))


def _tempered(model: tuple[None, Parameters], inputs: jax.Array) -> jax.Array:
    """The prediction, with a limit on each tile's share of the gradient.

    Exact clipping takes nine times as long on a GPU. So the length of a tile's gradient is
    estimated as that at the output, times the size of the input's detail.
    """
    detail = jnp.sqrt(jnp.mean(jnp.square(jnp.diff(inputs[:4], axis=3)), (0, 2, 3)))

    @jax.custom_gradient
    def limited(outputs: jax.Array) -> Any:
        def clipped(gradient: jax.Array) -> jax.Array:
            lengths = detail * jnp.sqrt(jnp.sum(jnp.square(gradient), (0, 2, 3)))
            limit = 2 * jnp.median(lengths)
            return gradient * (limit / jnp.maximum(lengths, limit))[:, None, None]

        return outputs, clipped

    return limited(end_to_end.predict_whole(model, inputs))


def _hardened(model: Parameters, tiles: Tiles) -> Tiles:
    """With the noise on any even ground nudged, so that the model leaves more of it in.

    This is adversarial training (Goodfellow et al., 2015). Neither a chance clump of photons nor a
    real camera's noise, which is never quite the simulator's, must pass for a specimen.
    """
    inputs, targets, weights = (x[:, :_HARDENED] for x in tiles)
    count, margin = len(targets), (inputs.shape[2] - targets.shape[2]) // 2
    core = np.s_[:count, :_HARDENED, margin:-margin, margin:-margin]

    def near(values: jax.Array) -> jax.Array:
        return box_mean(values.mean(axis=0)[..., None], 3)[..., 0]

    def rms(values: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.mean(values**2, (0, 2, 3), keepdims=True))

    noise = inputs[core] - targets
    slope = jax.grad(lambda x: jnp.vdot(predict_tiles(model, x), noise * weights**2))(inputs)[core]
    slope -= near(slope)  # a smooth nudge would be a change of the specimen
    detail = near(near((targets - near(targets)) ** 2)[None])
    evenness = rms(noise) ** 2 / (rms(noise) ** 2 + 1000 * detail + 1e-20)
    sizes = jnp.linspace(_MOST_NUDGE, 0, noise.shape[1], endpoint=False)[:, None, None] * evenness
    nudge = (slope / (rms(slope) + 1e-20)).clip(-3, 3) * rms(noise)
    return tiles._replace(inputs=tiles.inputs.at[core].add(sizes * nudge))


def _stepper(recipe: FinetuneRecipe, model: Model) -> tuple[loop.State, Any]:
    """The first state, and `steps(state, batches, rate)`."""
    sizes, loss = model.architecture, losses.LOSSES[recipe.loss]
    task = loop.Task(coordinates.place, _tempered, (sizes, True), "rare soap", loss)
    origin = shared(coordinates.plain(sizes.ipad_atoms, 1, model.parameters, 0))

    @jax.jit
    def steps(state: loop.State, batches: Tiles, rates: np.ndarray) -> loop.State:
        def step(state: loop.State, batch: Tiles) -> tuple[loop.State, None]:
            model, tiles = jax.tree.map(lambda x: x[0], (state.weights, batch))
            batch = jax.tree.map(lambda x: x[None], _hardened(model, tiles))
            return loop.step(task, state, origin, None, [batch], rates), None

        return jax.lax.scan(step, state, batches)[0]

    return loop.init(task, coordinates.zero_offsets(origin), origin), steps


def main() -> None:
    end = time.monotonic() + (seconds := 60 * _MINUTES.value)
    keys = {"batch_tiles": 48, "tile_size": 62, "clip": 0} | dict(x.split("=") for x in _KEYS.value)
    recipe = deepcam_jax.finetune_preset("microscope", **keys)
    files = [x for name in _IMAGES.value for x in datasets.named_files(name).values()]
    _photographs.extend(np.asarray(Image.open(x).convert("L"))[..., None] for x in files)
    blocks = _simulation(recipe)
    first = next(filter(None, blocks))  # so that the workers fork before JAX starts its threads

    sizes, steps = recipe.architecture, channel_steps(1, 1, 1) + recipe.steps_on_planes
    model = Model(sizes, starts.identity_start(sizes, recipe.seed), steps=steps)
    model = deepcam_jax.load(_START.value) if _START.value else model
    state, stepped = _stepper(recipe, model)
    room, drawn, saved = _BUFFER.value * _BLOCK, 0, time.monotonic()
    buffer = Tiles(*(jnp.zeros((room, *x.shape[1:])) for x in first))
    blocks, warm, rng = itertools.chain([first], blocks), np.inf, np.random.default_rng(recipe.seed)
    for call in itertools.count(1):
        for block in iter(blocks.__next__, None):
            buffer, drawn = _stored(buffer, block, drawn % room), drawn + _BLOCK
        now, (high, low) = time.monotonic(), map(float, _RATES.value)
        rate = np.interp(now, [end - seconds, end], [high, low])
        rate *= np.clip((now - warm) / _WARM_UP_SECONDS, 0.02, 1)
        chosen = rng.integers(min(drawn, room), size=(_STEPS_A_CALL, recipe.batch_tiles))
        before, state = state, stepped(state, _batches(buffer, chosen), np.array([rate], "f"))
        jax.block_until_ready(before)  # the device is one call ahead
        warm = min(warm, time.monotonic())
        if now > min(saved + 60, end):
            facts = {"recipe": recipe.to_dict(), "steps": call * _STEPS_A_CALL, "exposures": drawn}
            facts |= {"command": "python -m experiments.models.microscope", "rates": [high, low]}
            learned = Model(sizes, member(state.weights), (*model.provenance, facts), steps)
            deepcam_jax.save(learned, _OUT.value)
            logging.info("%(steps)d steps, on %(exposures)d exposures", facts)
            if (saved := now) > end:
                return


if __name__ == "__main__":
    os.environ["DEEPCAM_AS_ACCELERATOR"] = "1"
    with serial_blas(), jax.default_matmul_precision("tensorfloat32"):
        harness.run(main)
