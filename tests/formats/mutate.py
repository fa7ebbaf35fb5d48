"""Reads seeded mutations of each file in a folder, and prints what became of them as JSON.

It is a program of its own, so that a test can cap its memory and see a crash in a codec.
"""

import collections
import contextlib
import json
import logging
import resource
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


def main(folder, count):
    resource.setrlimit(resource.RLIMIT_DATA, (2 * 2**30,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (count,) * 2)
    logging.disable()
    outcomes = collections.defaultdict(list)
    for path in sorted(folder.iterdir()):
        rng, copy = np.random.default_rng(zlib.crc32(path.name.encode())), folder.parent / path.name
        for index in range(count):
            copy.write_bytes(mutated(path.read_bytes(), rng))
            try:
                picture = read_picture(copy, max_pixels=10**6)
            except InputError as error:
                outcomes[path.name].append(str(error))
                continue
            outcomes[path.name].append(np.asarray(picture.pixels).shape)
            with contextlib.suppress(InputError):
                name = ("out" + path.suffix, "out.png", "out.tif", "out.jpg")[index % 4]
                write_picture(folder.parent / name, picture.resampled(picture.image))
    print(json.dumps(outcomes))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
