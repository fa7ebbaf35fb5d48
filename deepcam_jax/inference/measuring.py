"""What is measured once for a whole picture, so that its planes and their parts agree."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from deepcam_jax.formats.picture import Picture
from deepcam_jax.images import holes, ranges, regions, slices
from deepcam_jax.images.image import Role
from deepcam_jax.model.measured import noise_lines
from deepcam_jax.model.measured.steps import NoiseMaps, NoiseScaling
from deepcam_jax.model.preprocessing import Steps, fitted_steps

_MOST_SAMPLED_PIXELS = 2**23
_PIECES, _MOST_TRIED = 16, 1024
_MOST_DISAGREEMENT = 1.6  # between a plane's own noise and what the whole sample predicts for it
_Constants = tuple[float | None, ...]  # the value of each channel that has only one


class Measured(NamedTuple):
    """Steps that are fitted to a sample. They suit planes in which the same channels are blank."""

    steps: Steps
    constants: _Constants


def constants_of(plane: np.ndarray) -> _Constants:
    return tuple(None if np.ptp(x) else x.flat[0].item() for x in np.moveaxis(plane, 2, 0))


def _pieces(picture: Picture, numbers: range) -> list[np.ndarray]:
    """Pieces of some planes. Blank ones, such as the gaps of a mosaic, are passed over."""
    places = itertools.islice(regions.pieces(len(numbers), picture.image.size), _MOST_TRIED)
    tried = (picture.filled_plane(numbers[x.number], x.rows, x.columns) for x in places)
    first = next(tried)
    varied = (x.copy() for x in itertools.chain([first], tried) if None in constants_of(x))
    return list(itertools.islice(varied, _PIECES)) or [first]


def sample_of(picture: Picture) -> list[np.ndarray]:
    """A few planes from across a picture, or pieces if those would be too much."""
    image = picture.image
    indices = slices.sampled_indices(image.plane_count)
    is_much = len(indices) > 1 and len(indices) * np.prod(image.size) > _MOST_SAMPLED_PIXELS
    if is_much or regions.has_large_planes(image):
        return _pieces(picture, range(image.plane_count))
    return list(map(picture.filled_plane, indices))


def _parts(picture: Picture) -> Iterator[np.ndarray]:
    for block in regions.blocks(regions.grid(picture.image, picture.image.size[0])):
        yield from regions.read(picture.image, block).planes()


def range_of(picture: Picture) -> ranges.Range:
    """The range of all of a picture's values."""
    image, ends = picture.image, []
    for plane in _parts(picture):
        is_hole, colors = holes.find(plane, picture.no_data, image.roles), len(image.data_roles)
        known = plane if is_hole is None else np.where(is_hole, np.nan, plane)
        axes = (0, 1) if Role.BAND in image.roles else None
        ends += [np.ravel(end.reduce(known[..., :colors], axes)) for end in (np.fmin, np.fmax)]
    least, most = (
        np.nan_to_num(end.reduce(ends)).astype(image.dtype) for end in (np.fmin, np.fmax)
    )
    return ranges.range_of_picture(least, most)


def _fitted_to(steps: Steps, sample: Sequence[np.ndarray]) -> Measured:
    """To those of the planes that have the fewest blank channels."""
    found = list(map(constants_of, sample))
    constants = max(found, key=lambda blanks: (blanks.count(None), found.count(blanks)))
    alike = [plane for plane, blanks in zip(sample, found, strict=True) if blanks == constants]
    return Measured(fitted_steps(steps, lambda: slices.as_sample(alike)), constants)


def _share_their_noise(planes: Sequence[np.ndarray]) -> bool:
    """Whether planes look like one acquisition, and not like several channels or cameras."""

    def gray(some: Sequence[np.ndarray]) -> np.ndarray:
        return np.moveaxis(slices.as_sample(some), 3, 0)[:, 0, ..., None]

    whole = noise_lines.measure(gray(planes))
    for alone in (noise_lines.measure(gray([plane])) for plane in planes if np.ptp(plane)):
        ours, theirs = (
            np.mean(x.deviations(alone.mean)[:2], axis=0) * x.deviation for x in (alone, whole)
        )
        if (np.maximum(ours, theirs) > _MOST_DISAGREEMENT * np.minimum(ours, theirs)).any():
            return False
    return True


def _are_one_acquisition(picture: Picture, sample: Sequence[np.ndarray]) -> bool:
    image, (height, width, channels) = picture.image, sample[0].shape
    if image.plane_count == 1 or not set(image.stack_axes) - set("TZ"):
        return True
    # Unnamed axes may hold channels, of which a sample at even steps might see only one.
    numbers = range(min(image.plane_count, 5))
    first = (picture.filled_plane(i, slice(height), slice(width))[..., :channels] for i in numbers)
    return _share_their_noise([*first, *sample])


def measure(steps: Steps, picture: Picture, sample: Sequence[np.ndarray]) -> tuple[Measured, ...]:
    """One fit for all planes, so that a stack does not flicker, or else one for each.

    There is none if the planes can be measured as they are read.
    """
    image, is_large = picture.image, regions.has_large_planes(picture.image)
    measures = any(isinstance(step, NoiseScaling | NoiseMaps) for step in steps)
    if not measures or (image.plane_count == 1 and not is_large):
        return ()
    if _are_one_acquisition(picture, sample):
        return (_fitted_to(steps, sample),)
    each = (_pieces(picture, range(i, i + 1)) for i in range(image.plane_count * is_large))
    return tuple(_fitted_to(steps, [x[..., : sample[0].shape[2]] for x in some]) for some in each)
