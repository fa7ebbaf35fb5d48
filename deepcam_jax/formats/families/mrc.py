"""MRC, of electron microscopes and some light ones. mrcfile reads and makes the header."""

import dataclasses
import functools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from deepcam_jax._extras import require
from deepcam_jax.errors import InputError
from deepcam_jax.formats import interface, raw
from deepcam_jax.formats.calibration import METRES, Calibration, Spacing, spacings
from deepcam_jax.formats.picture import Annotation, Picture
from deepcam_jax.images import regions
from deepcam_jax.images.image import Image

_HEADER_BYTES, _VOLUMES = 1024, 401
_PRIISM = b"\xa0\xc0"  # marks the older header of DeltaVision and of structured illumination


@dataclasses.dataclass(frozen=True, eq=False)
class Header(Annotation):
    """The fields of the file that was read, and its extended header."""

    fields: np.ndarray
    extended: bytes
    name = "the MRC header"
    rest = "the MRC header, but for its voxel size"
    home = "MRC"


def _cell_axes(fields: Any) -> str:
    """The axes of the unit cell along which columns, rows and sections run."""
    order = [int(fields[key]) for key in ("mapc", "mapr", "maps")]
    return "".join("xyz"[i - 1] for i in order) if sorted(order) == [1, 2, 3] else "xyz"


def _array(path: Path) -> tuple[raw.RawArray, Header]:
    mrcfile = require("mrcfile", "MRC")
    with mrcfile.open(path, permissive=True, header_only=True) as file:
        fields, utils = file.header, mrcfile.utils
        shape = tuple(map(int, utils.data_shape_from_header(fields)))
        dtype, offset = utils.data_dtype_from_header(fields), _HEADER_BYTES + int(fields.nsymbt)
    if min(shape) < 0 or offset < _HEADER_BYTES:
        raise ValueError("its header gives a negative size")
    interface.check_metadata(offset)
    with path.open("rb") as stored:
        extended = stored.read(offset)[_HEADER_BYTES:]
    return raw.RawArray(path, raw.Layout(shape, dtype, [offset])), Header(
        np.array(fields), extended
    )


def read(path: Path, max_pixels: int) -> Picture:
    pixels, header = _array(path)
    if pixels.dtype.kind == "c":
        raise interface.UnsupportedError("complex samples", "save them as floats")
    fields, (*stack, height, width) = header.fields, pixels.shape
    interface.check_regions(width, height, max_pixels, math.prod(stack), 1)
    stored = path.stat().st_size - pixels.layout.offsets[0]
    if (whole := stored // max(height * width * pixels.dtype.itemsize, 1)) < math.prod(stack):
        interface.check_size(width, height, max_pixels)
        raise EOFError(f"it ends in slice {max(whole, 0) + 1} of {math.prod(stack)}")
    axes, cell = "TZYX"[-len(pixels.shape) :], dict(zip("XYZ", _cell_axes(fields), strict=True))
    is_priism = fields["extra1"].tobytes().startswith(_PRIISM)
    if is_priism and fields.tobytes()[196] > 1:  # its slices are of several wavelengths
        axes = axes.replace("Z", "I")
    sizes = {x: fields["cella"][own] / max(fields[f"m{own}"], 1) for x, own in cell.items()}
    unit = "µm" if is_priism else "Å"
    calibration = Calibration(spacings(**{x: (str(size), unit) for x, size in sizes.items()}))
    return Picture(Image.of(pixels, axes), annotations=(calibration, header))


def _resize(fields: np.ndarray, height: int, width: int) -> None:
    """More voxels fill the same cell, whose edges stay where they were."""
    has_origin = any(fields["origin"].item()) or not any(fields[f"n{x}start"] for x in "xyz")
    for key, own, side in zip(("nx", "ny"), _cell_axes(fields), (width, height), strict=False):
        factor, count = side / fields[key], max(int(fields[f"m{own}"]), 1)
        old = Spacing(fields["cella"][own] / count, start=float(fields["origin"][own]))
        if factor != 1:
            fields[key], fields[f"m{own}"] = side, round(count * factor)
            fields["cella"][own] = fields[f"m{own}"] * old.finer(factor).step
            fields["origin"][own] = old.finer(factor).start * has_origin
            fields[f"{key}start"] = round(fields[f"{key}start"] * factor)


def _new_header(picture: Picture) -> Header:
    fields, image = np.zeros((), require("mrcfile.dtypes", "MRC").HEADER_DTYPE), picture.image
    depth = dict(zip(image.stack_axes, image.stack_shape, strict=True)).get("Z", image.plane_count)
    fields["ny"], fields["nx"], fields["nz"] = *image.size, image.plane_count
    fields["my"], fields["mx"], fields["mz"] = *image.size, depth
    fields["mapc"], fields["mapr"], fields["maps"], fields["cellb"] = 1, 2, 3, (90, 90, 90)
    fields["ispg"] = _VOLUMES if depth < image.plane_count else "Z" in image.axes
    fields["nversion"] = 20141
    for axis, (step, unit, _) in Calibration.of(picture).axes.items():
        if axis in "XYZ" and unit in METRES:
            own = axis.lower()
            fields["cella"][own] = fields[f"m{own}"] * step * METRES[unit] / METRES["angstrom"]
    return Header(fields, b"")


def _check(picture: Picture) -> None:
    image = picture.image
    long = "".join(x for x, side in zip(image.axes, image.pixels.shape, strict=True) if side > 1)
    is_plain = re.fullmatch("(TZ|.)?Y?X?", long)
    if picture.other_series or len(image.roles) > 1 or not is_plain or image.axes[-2:] != "YX":
        raise InputError(
            "MRC holds only one series of one channel, with Y and X last; write a .tif"
        )


def create(path: Path, picture: Picture, blocks: Sequence[tuple[int, ...]]) -> list[str]:
    _check(picture)
    utils = require("mrcfile.utils", "MRC")
    header = next((x for x in picture.annotations if isinstance(x, Header)), None)
    header = header or _new_header(picture)
    fields = header.fields.copy()
    _resize(fields, *picture.image.size)
    fields["mode"], fields["map"] = utils.mode_from_dtype(picture.image.dtype), b"MAP "
    fields["machst"] = list(utils.machine_stamp_from_byte_order(fields["mode"].dtype.byteorder))
    with path.open("wb") as file:
        file.write(fields.tobytes() + header.extended)
        file.truncate(file.tell() + picture.image.nbytes)
    return []


def arrays(path: Path, picture: Picture) -> list[raw.RawArray]:
    return [raw.RawArray(path, _array(path)[0].layout._replace(shape=picture.pixels.shape))]


def _write_statistics(path: Path, _: int) -> None:
    """Viewers set their contrast from these."""
    pixels, header = _array(path)
    image, found = Image.of(pixels, "TZYX"[-len(pixels.shape) :]), []
    for block in regions.blocks(regions.grid(image, image.size[0])):
        values = regions.read(image, block).pixels
        if (values := values[np.isfinite(values)]).size:
            found.append(
                [
                    values.size,
                    values.min(),
                    values.max(),
                    values.mean(dtype=float),
                    values.var(dtype=float),
                ]
            )
    counts, least, greatest, means, variances = np.array(found or [[1, 0, 0, 0, 0]], float).T
    fields, mean = header.fields, np.average(means, weights=counts)
    fields["dmin"], fields["dmax"], fields["dmean"] = least.min(), greatest.max(), mean
    fields["rms"] = np.average(variances + (means - mean) ** 2, weights=counts) ** 0.5
    with path.open("rb+") as file:
        file.write(fields.tobytes())


def stages(path: Path, picture: Picture) -> Iterator[interface.Stage]:
    yield interface.Stage(functools.partial(_write_statistics, path), 1)


_HOLDS = interface.Capacity(("int8", "int16", "uint16", "float16", "float32"), data=True)
_SUFFIXES = (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali")
FORMATS = (
    interface.Format(
        *(
            "MRC",
            _SUFFIXES,
            rb".{208}MAP |.{12}(?:[\0-\x0c]\0\0\0|\0\0\0[\x01-\x0c])",
            read,
            None,
            _HOLDS,
        ),
        is_ambiguous=True,
        takes_path=True,
        filling=interface.Filling(create, arrays, stages),
    ),
)
