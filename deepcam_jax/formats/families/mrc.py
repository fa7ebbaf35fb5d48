"""MRC, of electron microscopes, and DeltaVision's variant of it. mrcfile reads the header."""

import functools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from deepcam_jax.errors import InputError, require
from deepcam_jax.formats import interface, lazy
from deepcam_jax.formats.calibration import METRES, Calibration, Spacing, spacings
from deepcam_jax.formats.picture import Native, Picture
from deepcam_jax.images import regions
from deepcam_jax.images.image import Image

_HEADER_BYTES, _VOLUMES, _IMOD_STAMP, _DELTAVISION_STAMP = 1024, 401, 1146047817, -16224
_TYPES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}  # by mode
_OTHER_MODES = {3: "complex", 4: "complex", 5: "16-bit", 7: "32-bit", 16: "RGB", 101: "4-bit"}


def _number(fields: Any, offset: int, kind: str = "i2") -> int:
    """A field that mrcfile does not name."""
    return int(np.frombuffer(fields.tobytes(), fields["mode"].dtype.byteorder + kind, 1, offset)[0])


def _is_deltavision(fields: Any) -> bool:
    return _number(fields, 96) == _DELTAVISION_STAMP


def _dtype(fields: Any) -> np.dtype:
    """The standard's bytes are signed, but IMOD's were not, and DeltaVision's are not."""
    if (mode := int(fields["mode"])) in _OTHER_MODES:
        what = f"MRC mode {mode}, of {_OTHER_MODES[mode]} samples"
        raise interface.UnsupportedError(what, "save them as floats")
    if _number(fields, 152, "i4") == _IMOD_STAMP:
        is_unsigned = not _number(fields, 156, "i4") & 1
    else:
        is_unsigned = _is_deltavision(fields) or (fields["dmin"] >= 0 and fields["dmax"] > 127)
    kind = "u1" if mode == 0 and is_unsigned else _TYPES[mode]
    return np.dtype(fields["mode"].dtype.byteorder + kind)


def _cell_axes(fields: Any) -> str:
    """The axes of the unit cell along which columns, rows and sections run."""
    order = [int(fields[key]) for key in ("mapc", "mapr", "maps")]
    return "".join("xyz"[i - 1] for i in order) if sorted(order) == [1, 2, 3] else "xyz"


def _opened(path: Path) -> tuple[Image, np.ndarray]:
    """The pixels, which stay in the file, and the header's fields."""
    mrcfile = require("mrcfile", "MRC")
    # DeltaVision lacks the standard's stamps.
    with interface.quietly(), mrcfile.open(path, permissive=True, header_only=True) as file:
        shape = tuple(map(int, mrcfile.utils.data_shape_from_header(file.header)))
        fields, axes = np.array(file.header), "TZYX"[-len(shape) :]
    if axes == "ZYX" and path.suffix.lower() == ".mrcs":  # particles, which are no neighbours
        axes = "PYX"
    if min(*shape, int(fields["nsymbt"])) < 0:
        raise ValueError("its header gives a negative size")
    if _is_deltavision(fields):
        sides = {"T": max(_number(fields, 180), 1), "C": max(_number(fields, 196), 1)}
        sides["Z"] = int(fields["nz"]) // math.prod(sides.values())
        order = {1: "TZC", 2: "TCZ"}.get(_number(fields, 182), "CTZ")
        if math.prod(sides.values()) == fields["nz"]:
            stack = {axis: sides[axis] for axis in order if sides[axis] > 1}
            shape, axes = (*stack.values(), *shape[-2:]), "".join(stack) + "YX"
    layout = lazy.Layout(shape, _dtype(fields), [_HEADER_BYTES + int(fields["nsymbt"])])
    return Image.of(lazy.RawArray(path, layout), axes), fields


def read(path: Path, max_pixels: int) -> Picture:
    image, fields = _opened(path)
    (*stack, height, width), (start,) = image.pixels.shape, image.pixels.layout.offsets
    interface.check_metadata(start)
    interface.check_regions(width, height, max_pixels, math.prod(stack), 1)
    whole = (path.stat().st_size - start) // max(height * width * image.dtype.itemsize, 1)
    if whole < math.prod(stack):
        interface.check_size(width, height, max_pixels)
        raise EOFError(f"it ends in slice {max(whole, 0) + 1} of {math.prod(stack)}")
    steps = {}
    for axis, edge in zip("XYZ", _cell_axes(fields), strict=True):
        side = fields["cella"][edge]  # which for DeltaVision is that of one voxel
        voxel = np.float32(side / max(fields[f"m{edge}"], 1))
        origin = str(fields["origin"][edge])
        steps[axis] = (str(side), "µm") if _is_deltavision(fields) else (str(voxel), "Å", origin)
    if "P" in image.axes:  # no distance lies between particles
        del steps["Z"]
    content = fields, np.fromfile(path, np.uint8, start - _HEADER_BYTES, offset=_HEADER_BYTES)
    native = Native("MRC", ["the rest of the MRC header"], content)
    return Picture(image, calibration=Calibration(spacings(**steps)), native=native)


def _resize(fields: np.ndarray, height: int, width: int) -> None:
    """More voxels fill the same cell, whose edges stay where they were."""
    has_origin = any(fields["origin"].item()) or not any(fields[f"n{x}start"] for x in "xyz")
    for key, edge, side in zip(("nx", "ny"), _cell_axes(fields), (width, height), strict=False):
        factor, count = side / fields[key], max(int(fields[f"m{edge}"]), 1)
        fields[key], fields[f"{key}start"] = side, round(fields[f"{key}start"] * factor)
        if _is_deltavision(fields):  # its wavelengths lie where the origin would
            fields["cella"][edge] /= factor
        elif factor != 1:
            old = Spacing(fields["cella"][edge] / count, None, float(fields["origin"][edge]))
            new = old.finer(factor)
            fields[f"m{edge}"], fields["origin"][edge] = (
                round(count * factor),
                new.start * has_origin,
            )
            fields["cella"][edge] = fields[f"m{edge}"] * new.step


def _new_fields(picture: Picture) -> np.ndarray:
    fields, image = np.zeros((), require("mrcfile.dtypes", "MRC").HEADER_DTYPE), picture.image
    long = "".join(x for x, side in zip(image.axes, image.pixels.shape, strict=True) if side > 1)
    is_plain = re.fullmatch("(TZ|[^CS])?Y?X?", long) and image.axes[-2:] == "YX"
    if picture.other_series or not is_plain:
        raise InputError("MRC holds one series of one channel, with Y and X last; write a .tif")
    depth = image.sides.get("Z", image.plane_count)
    fields["ny"], fields["nx"], fields["nz"] = *image.size, image.plane_count
    fields["my"], fields["mx"], fields["mz"] = *image.size, depth
    fields["mapc"], fields["mapr"], fields["maps"], fields["cellb"] = 1, 2, 3, (90, 90, 90)
    fields["ispg"] = _VOLUMES if depth < image.plane_count else "Z" in image.axes
    fields["nversion"] = 20141
    for axis, (step, unit, start) in picture.calibration.axes.items():
        if (edge := axis.lower()) in "xyz" and unit in METRES:
            angstroms = METRES[unit] / METRES["angstrom"]
            fields["cella"][edge] = fields[f"m{edge}"] * step * angstroms
            fields["origin"][edge] = start * angstroms
    return fields


def create(path: Path, picture: Picture, blocks: Sequence[tuple[int, ...]]) -> list[str]:
    """Unsigned bytes are widened, since readers disagree on them."""
    utils = require("mrcfile.utils", "MRC")
    fields, extended = picture.native.content if picture.native else (_new_fields(picture), b"")
    _resize(fields := fields.copy(), *picture.image.size)
    fields["mode"] = utils.mode_from_dtype(picture.image.dtype)
    if not _is_deltavision(fields):
        stamp = utils.machine_stamp_from_byte_order(fields["mode"].dtype.byteorder)
        fields["map"], fields["machst"] = b"MAP ", list(stamp)
    with path.open("wb") as file:
        file.write(fields.tobytes() + bytes(extended))
        file.truncate(file.tell() + picture.pixels.size * _dtype(fields).itemsize)
    return []


def arrays(path: Path, picture: Picture) -> list[lazy.RawArray]:
    return [
        lazy.RawArray(path, _opened(path)[0].pixels.layout._replace(shape=picture.pixels.shape))
    ]


def _write_statistics(path: Path, _: int) -> None:
    """Viewers set their contrast from these."""
    (image, fields), found = _opened(path), []
    for block in regions.blocks(regions.grid(image, image.size[0])):
        values = regions.read(image, block).pixels
        if (x := values[np.isfinite(values)]).size:
            found.append([x.size, x.min(), x.max(), x.mean(dtype=float), x.var(dtype=float)])
    counts, least, greatest, means, variances = np.array(found or [[1, 0, 0, 0, 0]], float).T
    mean = np.average(means, weights=counts)
    fields["dmin"], fields["dmax"], fields["dmean"] = least.min(), greatest.max(), mean
    if not _is_deltavision(fields):
        fields["rms"] = np.average(variances + (means - mean) ** 2, weights=counts) ** 0.5
    with path.open("rb+") as file:
        file.write(fields.tobytes())


def stages(path: Path, picture: Picture) -> Iterator[interface.Stage]:
    yield interface.Stage(functools.partial(_write_statistics, path), 1)


_HOLDS = interface.Capacity(
    ("uint8", "int8", "int16", "uint16", "float16", "float32"), scientific=True
)
_SUFFIXES = (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali", ".dv")
_SIGNATURE = rb".{208}MAP |.{12}(?:[\0-\x10e]\0\0\0|\0\0\0[\x01-\x10e])"
_WRITER = interface.RegionWriter(create, arrays, stages)
FORMATS = (interface.Format("MRC", _SUFFIXES, _SIGNATURE, read, None, _HOLDS, True, True, _WRITER),)
