"""The planes of a user's images, each with a name, and read only when it is needed."""

import functools
import logging
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from deepcam_jax.data.datasets import Images, Source, named_sources
from deepcam_jax.errors import InputError
from deepcam_jax.formats import catalogue
from deepcam_jax.formats.picture import Picture
from deepcam_jax.formats.reading import as_picture, read_picture
from deepcam_jax.images import holes, slices
from deepcam_jax.images.image import Image, Role, color_roles
from deepcam_jax.model.context import Context

_LOG = logging.getLogger(__name__)
Loader = Callable[[], Picture]


class Reading(NamedTuple):
    """How to take images."""

    axes: str | None = None  # those of every image, where the files or the arrays do not say
    # The model's. If they are 1 or 3, any other number along C are separate planes. For None,
    # every channel of an array is data, and none is alpha.
    channels: int | None = None
    # As runs of formats 1 and 2 did: each page of a file is an image of its own, and its channels
    # are told by their number.
    by_page: bool = False

    def taken(self, picture: Picture) -> Picture:
        picture = picture.with_axes(self.axes)
        image, is_plain = picture.image, self.channels in (1, 3)
        if self.by_page or (is_plain and len(image.roles) != self.channels):
            image = image.with_channels_stacked()
        if self.by_page and Role.BAND in image.roles:
            roles = color_roles(len(image.roles), alpha=is_plain)
            image = image._replace(roles=picture.shown_as or roles)
        return picture.replace(image=image)


class Plane(NamedTuple):
    """One plane of the picture that `load` gives. The planes of one picture share a `stack`."""

    name: str
    source: Source
    load: Loader
    stack: str
    number: int = 0

    @property
    def source_name(self) -> str:
        """What messages call its file or its array."""
        is_file = isinstance(self.source, str | os.PathLike)
        return str(self.source) if is_file else f"input {self.name.partition('#')[0]}"

    def read(self) -> Picture:
        """The plane with its channels last, less any alpha, and with any holes filled."""
        picture, where = self.load(), self.source
        image, pixels = picture.image, picture.image.plane(self.number)
        if (is_hole := holes.find(pixels, picture.no_data, image.roles)) is not None:
            if is_hole.all() and image.plane_count == 1:
                raise InputError(f"{where} holds no data, only holes")
            share = "part" if image.plane_count > 1 else f"{100 * is_hole.mean():.3g}%"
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


def _loaders(name: str, source: Source, reading: Reading) -> list[tuple[Loader, int]]:
    """For each series of a source, a function that gives it, and the number of its planes."""
    if not isinstance(source, str | os.PathLike):
        channels = None if np.shape(source)[2:] > (4,) else reading.channels  # type: ignore[arg-type]
        picture = as_picture(source, reading.axes, channels, f"image {name}")
        picture = reading._replace(axes=None).taken(picture)
        return [(lambda: picture, picture.image.plane_count)]
    path = Path(source)

    def load(index: int) -> Picture:
        return reading.taken(_series(path)[index])

    try:
        if (found := catalogue.sniffed(path)) and found.holds.data:
            counts = [load(index).image.plane_count for index in range(len(_series(path)))]
            return [(functools.partial(load, index), count) for index, count in enumerate(counts)]
    except InputError:
        pass  # it is named when it is read
    return [(lambda: reading.taken(read_picture(path)), 1)]


def named_planes(images: Images, reading: Reading) -> Iterator[Plane]:
    """Every plane of the images. Those of a stack are numbered, as in `cells#3`."""
    for name, source in named_sources(images, reading.axes):
        series = enumerate(_loaders(name, source, reading))
        planes = [(load, f"{name}:{i}", n) for i, (load, count) in series for n in range(count)]
        for number, (load, stack, index) in enumerate(planes, 1):
            own = f"{name}#{number}" if planes[1:] else name
            yield Plane(own, source, load, own if reading.by_page else stack, index)


def read_windows(
    stack: Sequence[Plane],
    context: Context,
    convert: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Iterator[list[np.ndarray]]:
    """The pixels of some planes of one stack, each among its neighbours."""
    first = stack[0]
    read = functools.cache(lambda number: convert(first._replace(number=number).read().pixels))
    if not context.count:
        return ([read(plane.number)] for plane in stack)
    image = first.load().image
    axis = slices.context_axis(image, context.count, context.axis, first.source_name)
    places = (np.unravel_index(plane.number, image.stack_shape) for plane in stack)
    windows = (slices.window(image.stack_shape, place, axis, context.count) for place in places)
    return (slices.read_window(read, indices) for indices in windows)


def readable_planes(images: Images, reading: Reading) -> Iterator[tuple[Plane, Image]]:
    """Each plane with its pixels. A folder's file that cannot be read is named and skipped."""
    failed = None
    for plane in named_planes(images, reading):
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
    return ((one.name, image.pixels) for one, image in readable_planes(images, Reading(channels=3)))
