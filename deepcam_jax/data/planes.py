"""The planes of a user's images, each with a name, and read only when and where it is needed."""

import functools
import itertools
import logging
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from deepcam_jax.data.datasets import Images, Source, named_sources
from deepcam_jax.errors import InputError
from deepcam_jax.formats import catalogue, interface, lazy
from deepcam_jax.formats.picture import Picture
from deepcam_jax.formats.reading import as_picture, read_picture
from deepcam_jax.images import holes, regions, slices
from deepcam_jax.images.image import ALL, Image, Role, color_roles
from deepcam_jax.model.context import Context

_LOG = logging.getLogger(__name__)

Loader = Callable[[], Picture]
KEPT_VALUES, _LEAST_PIECES = 2**25, 4  # of a stack that is thinned, counting neighbours
_ROWS = 48  # a part has a multiple of them, and so of every scale


class Reading(NamedTuple):
    """How to take images."""

    axes: str | None = None  # those of every image, where the files or the arrays do not say
    # The model's. If they are 1 or 3, any other number along C are separate planes. For None,
    # every channel of an array is data, and none is alpha.
    channels: int | None = None
    # As runs of formats 1 and 2 did: each page of a file is an image of its own, and its channels
    # are told by their number.
    split_stacks: bool = False
    spools: bool = False  # arrays wait in temporary files, and not in memory

    def taken(self, picture: Picture) -> Picture:
        picture = picture.with_axes(self.axes)
        image, is_plain = picture.image, self.channels in (1, 3)
        if self.split_stacks or (is_plain and len(image.roles) != self.channels):
            image = image.with_channels_stacked()
        if self.split_stacks and Role.BAND in image.roles:
            roles = color_roles(len(image.roles), alpha=is_plain)
            image = image._replace(roles=picture.shown_as or roles)
        return picture.replace(image=image)


class Plane(NamedTuple):
    """One plane of the picture that `load` gives. The planes of one picture share a `stack`."""

    name: str
    source: Source  # its file, if it has one
    load: Loader
    stack: str
    number: int = 0
    shape: tuple[int, int, int] | None = None  # if it is known without reading the plane
    region: tuple[slice, slice] = (ALL, ALL)  # the rows and the columns to read

    @property
    def source_name(self) -> str:
        """What messages call its file or its array."""
        is_file = isinstance(self.source, str | os.PathLike)
        return str(self.source) if is_file else f"input {self.name.partition('#')[0]}"

    def read(self) -> Picture:
        """The plane with its channels last, less any alpha, and with any holes filled."""
        picture, where = self.load(), self.source_name
        image, pixels = picture.image, picture.image.plane(self.number, *self.region)
        is_all = image.plane_count == 1 and pixels.shape[:2] == image.size
        if (is_hole := holes.find(pixels, picture.no_data, image.roles)) is not None:
            if is_hole.all() and is_all:
                raise InputError(f"{where} holds no data, only holes")
            share = f"{100 * is_hole.mean():.3g}%" if is_all else "part"
            message = f"{share} of {where} holds no data, and is filled from its neighbours"
            warnings.warn(message, stacklevel=1)
        pixels = holes.filled(pixels, is_hole)[..., : len(image.data_roles)]
        axes = "YX" + (image.channel_axis or "S")
        return picture.replace(image=Image(pixels, axes, image.data_roles))


@functools.lru_cache(maxsize=3)  # a stack of targets, its inputs, and the next of either
def _cached(path: Path, stamp: tuple[int, int]) -> Picture:
    return read_picture(path)


def _series(path: Path) -> tuple[Picture, ...]:
    status = path.stat()
    return _cached(path, (status.st_mtime_ns, status.st_size)).series


def _loaders(name: str, source: Source, reading: Reading) -> list[tuple[Loader, Image | None]]:
    """For each series of a source, a function that gives it, and its image if that is at hand."""
    if not isinstance(source, str | os.PathLike):
        shape = source.shape if hasattr(source, "shape") else np.shape(source)  # type: ignore[arg-type]
        channels = None if tuple(shape[2:]) > (4,) else reading.channels
        picture = as_picture(source, reading.axes, channels, f"image {name}")
        picture = reading._replace(axes=None).taken(picture)
        if reading.spools and isinstance(picture.pixels, np.ndarray):
            stored = lazy.spooled(picture.pixels)
            picture = picture.replace(image=picture.image._replace(pixels=stored))
        return [(lambda: picture, picture.image)]
    path = Path(source)

    def load(index: int) -> Picture:
        return reading.taken(_series(path)[index])

    found = catalogue.sniffed(path)
    if found and found.takes_path and reading.split_stacks:  # older runs did not read these
        warnings.warn(f"passed over {path}, since split_stacks is set", stacklevel=1)
        return []
    try:
        if found and found.holds.scientific:
            return [(functools.partial(load, i), load(i).image) for i in range(len(_series(path)))]
    except InputError:
        pass  # it is named when it is read
    return [(lambda: reading.taken(read_picture(path)), None)]


def named_planes(images: Images, reading: Reading) -> Iterator[Plane]:
    """Every plane of the images. Those of a stack are numbered, as in `cells#3`."""
    for name, source in named_sources(images, reading.axes):
        planes, is_file = [], isinstance(source, str | os.PathLike)
        for series, (load, image) in enumerate(_loaders(name, source, reading)):
            shape = (
                (*image.size, len(image.data_roles)) if image and not reading.split_stacks else None
            )
            numbers = range(image.plane_count if image else 1)
            planes += [
                Plane(name, source if is_file else (), load, f"{name}:{series}", n, shape)
                for n in numbers
            ]
        for number, plane in enumerate(planes, 1):
            numbered = f"{name}#{number}" if planes[1:] else name
            yield plane._replace(
                name=numbered, stack=numbered if reading.split_stacks else plane.stack
            )


def by_stack(planes: Iterable[Plane]) -> Iterator[list[Plane]]:
    return (list(run) for _, run in itertools.groupby(planes, lambda plane: plane.stack))


def read_windows(
    stack: Sequence[Plane],
    context: Context,
    convert: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Iterator[list[np.ndarray]]:
    """The pixels of some planes of one stack, each among its neighbours."""
    first = stack[0]
    cache: dict[str, np.ndarray] = {}

    def read(plane: Plane, number: int) -> np.ndarray:
        if (key := repr((number, plane.region))) not in cache:
            cache[key] = convert(plane._replace(number=number).read().pixels)
        return cache[key]

    if not context.count:
        return ([read(plane, plane.number)] for plane in stack)
    image = first.load().image
    axis = slices.context_axis(image, context.count, context.axis, first.source_name)
    places = (np.unravel_index(plane.number, image.stack_shape) for plane in stack)
    windows = (slices.window(image.stack_shape, place, axis, context.count) for place in places)
    return map(slices.read_window, (functools.partial(read, plane) for plane in stack), windows)


def readable_planes(planes: Iterable[Plane]) -> Iterator[tuple[Plane, Image]]:
    """Each plane with its pixels. A folder's file that cannot be read is named and skipped."""
    failed = None
    for plane in planes:
        try:
            if plane.source is not failed:
                yield plane, plane.read().image
        except InputError as error:
            if not isinstance(plane.source, Path):
                raise
            failed = plane.source
            _LOG.warning("skipped: %s", error)


def load_pixels(images: Images) -> Iterator[tuple[str, np.ndarray]]:
    """Each name and its plane, as gray or RGB."""
    planes = named_planes(images, Reading(channels=3))
    return ((plane.name, image.pixels) for plane, image in readable_planes(planes))


def thinned(stack: Sequence[Plane], context: int = 0) -> Sequence[Plane]:
    """The planes of one stack, or if they are too much to learn from, pieces from across it."""
    room = KEPT_VALUES // (2 * context + 1)
    if not (shape := stack[0].shape) or len(stack) * math.prod(shape) <= 2 * room:
        return stack
    count = max(room // (math.prod(regions.piece_size(shape[:2])) * shape[2]), _LEAST_PIECES)
    chosen = sorted(
        itertools.islice(regions.pieces(len(stack), shape[:2]), count), key=lambda x: x.number
    )
    return [stack[number]._replace(region=(rows, columns)) for number, rows, columns in chosen]


def in_parts(truth: Plane, partner: Plane | None) -> Iterator[tuple[Plane, Plane | None]]:
    """A plane and any input of it, or if it is over the limit on pixels, some rows at a time."""
    if not truth.shape or math.prod(truth.shape[:2]) <= interface.MAX_PIXELS:
        yield truth, partner
        return
    height, width, _ = truth.shape
    scale = height // partner.shape[0] if partner and partner.shape else 1
    step = max(regions.MOST_PIXELS // 8 // width // _ROWS, 1) * _ROWS
    # The last part takes any rows that would be too few to score alone.
    for top, bottom in itertools.pairwise([*range(0, max(height - _ROWS + 1, 1), step), height]):
        rows, coarse = slice(top, bottom), slice(top // scale, bottom // scale)
        part = truth._replace(name=f"{truth.name}@{rows.start}", region=(rows, ALL))
        yield part, partner and partner._replace(region=(coarse, ALL))
