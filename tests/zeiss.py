"""Writes and reads CZI with Zeiss's own pylibCZIrw, as a check on czifile.

It has no wheel for Python 3.14, so it runs in an older one, which `make test` sets up if it can.
"""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np

PYTHON = Path(sys.prefix, "zeiss/bin/python")


def write(path, tiles, **metadata):
    """Each tile is the arguments of `CziWriter.write`, by name."""
    return _elsewhere("_write", str(path), tiles, metadata)


def read(path):
    """Each scene's TZCYX pixels, without axes of length one, and the pixel's sizes in µm."""
    return _elsewhere("_read", str(path))


def _elsewhere(*call):
    import pytest

    if not PYTHON.exists():
        pytest.skip("pylibCZIrw is not set up")
    words, call = [PYTHON, __file__], pickle.dumps(call)
    return pickle.loads(
        subprocess.run(words, input=call, stdout=subprocess.PIPE, check=True).stdout
    )


def _write(czi, path, tiles, metadata):
    with czi.create_czi(path, exist_ok=True) as file:
        for tile in tiles:
            file.write(**tile)
        file.write_metadata(**metadata)


def _read(czi, path):
    with czi.open_czi(path) as file:
        box, items = file.total_bounding_box, file.metadata["ImageDocument"]["Metadata"]["Scaling"]
        sizes = {x["@Id"]: 1e6 * float(x["Value"]) for x in items["Items"]["Distance"]}
        shape, found = [box[axis][1] for axis in "TZC"], []
        places = [dict(zip("TZC", place, strict=True)) for place in np.ndindex(*shape)]
        for scene in file.scenes_bounding_rectangle or [None]:
            frames = [file.read(plane=place, scene=scene) for place in places]
            found.append((np.reshape(frames, (*shape, *frames[0].shape)).squeeze(), sizes))
        return found


if __name__ == "__main__":
    from pylibCZIrw import czi

    name, *arguments = pickle.load(sys.stdin.buffer)
    pickle.dump(globals()[name](czi, *arguments), sys.stdout.buffer)
