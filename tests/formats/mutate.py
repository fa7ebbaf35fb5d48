"""Reads seeded mutations of each file in a folder, and prints what became of them as JSON.

It is a program of its own, so that a test can cap its memory and see a crash in a codec.
"""

import collections
import contextlib
import json
import logging
import resource
import shutil
import signal
import sys
import zlib
from pathlib import Path

import numpy as np

from deepcam_jax import InputError
from deepcam_jax.formats.reading import read_picture
from deepcam_jax.formats.writing import write_picture


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        place = rng.integers(min(len(content), rng.choice([40, 400, len(content)])))
        content[place] = rng.choice([0, 1, 127, 255, rng.integers(256)])
    return content[: int(len(content) * rng.uniform(0, 5))]


def damaged_copy(path, copy, rng):
    """In a store, one file is damaged."""
    if path.is_dir():
        shutil.copytree(path, copy, dirs_exist_ok=True)
        path = copy = rng.choice(sorted(x for x in copy.rglob("*") if x.is_file()))
    copy.write_bytes(mutated(path.read_bytes(), rng))


def main(folder, count, seed=0):
    resource.setrlimit(resource.RLIMIT_DATA, (2 * 2**30,) * 2)
    logging.disable()
    outcomes = collections.defaultdict(list)
    for path in sorted(folder.iterdir()):
        rng = np.random.default_rng(zlib.crc32(path.name.encode()) + seed)
        for index in range(count):
            signal.setitimer(signal.ITIMER_PROF, 20)  # seconds of work, after which it is killed
            damaged_copy(path, copy := folder.parent / path.name, rng)
            try:
                picture = read_picture(copy, max_pixels=10**6)
                image = picture.image  # of a stack, the first and the last plane stand for the rest
                shapes = [image.plane(i, slice(0, 64)).shape for i in (0, image.plane_count - 1)]
            except InputError as error:
                outcomes[path.name].append(str(error))
                continue
            outcomes[path.name].append(shapes[0])
            with contextlib.suppress(InputError):
                name = ("out" + path.suffix, "out.png", "out.tif", "out.jpg")[index % 4]
                if image.nbytes < 10**7:
                    write_picture(folder.parent / name, picture.resampled(image))
    print(json.dumps(outcomes))


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
