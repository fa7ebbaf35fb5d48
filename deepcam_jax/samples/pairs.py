"""Reads a user's pairs once before learning, to measure them and to say what is wrong."""

import collections
import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from deepcam_jax._files import identity
from deepcam_jax._parallel import host_map
from deepcam_jax.errors import InputError
from deepcam_jax.images import color
from deepcam_jax.images.alignment import align
from deepcam_jax.images.levels import UNIT, Levels, extremes, range_of
from deepcam_jax.images.resize import shrink
from deepcam_jax.samples import datasets, tones
from deepcam_jax.samples.matching import listed, match_names
from deepcam_jax.samples.pool import Example

_MOST_SPARE = 12  # some sets are cropped to a multiple of 12 before they are shrunk
# Cameras drift by half a pixel, and plain decimation shifts by nearly half an input pixel.
_MOST_SHIFT_IN_TRUTH, _MOST_SHIFT_IN_INPUT = 0.75, 0.45
_COMPARED_SIDE = 512
_TONE_SAMPLES = 50_000


class Pair(NamedTuple):
    name: str
    truth: Any
    input_name: str
    given: Any


class Kind(NamedTuple):
    """What all the pairs must have in common."""

    scale: int
    channels: int
    output_channels: int
    input_type: str
    output_type: str


class _Findings(NamedTuple):
    kind: Kind
    truth_extremes: np.ndarray
    input_extremes: np.ndarray
    input_means: np.ndarray
    truth_means: np.ndarray


def _shown(name: str, source: Any) -> str:
    return (
        f"{name.removesuffix(source.suffix)}{source.suffix}" if isinstance(source, Path) else name
    )


def matched(images: datasets.Images, inputs: datasets.Images) -> list[Pair]:
    """By name, or for plain sequences by position."""
    truths, given = (dict(datasets.named_sources(one)) for one in (images, inputs))
    if not truths:
        raise InputError("there are no pairs to learn from")
    partners = match_names(truths, given)
    if spare := [_shown(name, given[name]) for name in given.keys() - partners.values()]:
        raise InputError(
            f"no true image matches the input {listed(sorted(spare))}; add one, or remove the input"
        )
    pairs = [
        Pair(_shown(name, truths[name]), truths[name], _shown(other, given[other]), given[other])
        for name, other in partners.items()
    ]
    for pair in pairs:
        files = [one for one in (pair.truth, pair.given) if isinstance(one, str | os.PathLike)]
        if len(files) == 2 and identity(Path(files[0])) == identity(Path(files[1])):
            raise InputError(f"{pair.name} is its own input; give two separate folders")
    return pairs


def scale_between(truth: tuple[int, ...], given: tuple[int, ...]) -> int | None:
    """The whole factor between two shapes. An enlarged truth may have a few rows to spare."""
    scale = min(truth[0] // given[0], truth[1] // given[1])
    spare = max(truth[0] - scale * given[0], truth[1] - scale * given[1])
    return scale if scale and spare < (max(scale, _MOST_SPARE) if scale > 1 else 1) else None


def load_pair(pair: Pair) -> Example:
    """Both as [height, width, channels], with the truth cropped to the input's view."""
    truth, given = (datasets.load_bands(*one) for one in (pair[:2], pair[2:]))
    if (scale := scale_between(truth.shape, given.shape)) is None:
        sizes = [f"{one.shape[1]}x{one.shape[0]}" for one in (truth, given)]
        is_swapped = scale_between(given.shape, truth.shape)
        cure = "swap the images and the inputs" if is_swapped else "crop them to the same view"
        raise InputError(
            f"{pair.name} is {sizes[0]}, which is no whole multiple of the size of its input "
            f"{pair.input_name}, {sizes[1]}; {cure}"
        )
    return Example(truth[: scale * given.shape[0], : scale * given.shape[1]], given)


def _compared_planes(truth: np.ndarray, given: np.ndarray) -> list[np.ndarray]:
    """The part of a pair where the truth varies most, as two planes at the input's size."""
    scale, side = len(truth) // len(given), _COMPARED_SIDE
    tops, lefts = ({max(n - side, 0) * k // 2 for k in range(3)} for n in given.shape[:2])

    def part(pixels: np.ndarray, corner: tuple[int, int], scale: int) -> np.ndarray:
        top, left = corner
        return pixels[top * scale : (top + side) * scale, left * scale : (left + side) * scale]

    corners = [(top, left) for top in sorted(tops) for left in sorted(lefts)]
    corner = max(corners, key=lambda one: part(truth, one, scale)[::8, ::8].std(dtype=float))
    large, small = (
        color.to_float(one, np.float64).mean(axis=2)
        for one in (part(truth, corner, scale), part(given, corner, 1))
    )
    return [shrink(large, scale), small]


def _misfit(pair: Pair, truth: np.ndarray, given: np.ndarray) -> tuple[str, str] | None:
    """What is wrong with a pair, and the pair's name for the message."""
    planes, names = _compared_planes(truth, given), f"{pair.name} and {pair.input_name}"
    if not np.ptp(planes[0]) or min(planes[0].shape) < 16:
        return None
    alignment = align(*planes)
    if alignment.is_related:
        down, right = alignment.shift
        most = max(_MOST_SHIFT_IN_TRUTH * len(given) / len(truth), _MOST_SHIFT_IN_INPUT)
        is_shifted = max(abs(down), abs(right)) >= most
        by = f"{names} (by {right:.1f} input pixels across and {down:.1f} down)"
        return ("are shifted against each other; register them", by) if is_shifted else None
    if min(planes[0].shape) < 64:  # too few pixels to be sure
        return None
    # A smooth scene or a pure wave has few phases to compare, but its values still agree.
    coarse = [tones.local_means(plane, plane.shape).ravel() for plane in planes]
    for one, other in (coarse, [plane.ravel() for plane in planes]):
        if np.ptp(one) and np.ptp(other) and abs(np.corrcoef(one, other)[0, 1]) > 0.85:
            return None
    return "seem to show different scenes; check their names", names


def _examine(pair: Pair, check: bool, quota: int) -> tuple[_Findings, tuple[str, str] | None]:
    truth, given = load_pair(pair)
    assert given is not None
    types = ("float32" if one.dtype.kind == "f" else one.dtype.name for one in (given, truth))
    kind = Kind(len(truth) // len(given), given.shape[2], truth.shape[2], *types)
    means = [tones.local_means(one, given.shape) for one in (given, truth)]
    chosen = np.random.default_rng(0).permutation(len(means[0]))[:quota]
    ends = (np.zeros((2, 1)) if x.dtype == np.uint8 else extremes(x) for x in (truth, given))
    findings = _Findings(kind, next(ends), next(ends), means[0][chosen], means[1][chosen])
    return findings, _misfit(pair, truth, given) if check else None


def _described(kind: Kind) -> str:
    return (
        f"x{kind.scale}, from {kind.channels} channel{'s' * (kind.channels > 1)} of "
        f"{kind.input_type} to {kind.output_channels} of {kind.output_type}"
    )


class Survey:
    """What a set of pairs is like. Making one refuses pairs that do not fit together."""

    def __init__(self, pairs: list[Pair], check: bool) -> None:
        quota = max(_TONE_SAMPLES // len(pairs), 4)
        examine = functools.partial(_examine, check=check, quota=quota)
        self._findings, misfits = zip(*host_map(examine, pairs), strict=True)
        self.pairs = pairs
        self.kind: Kind = collections.Counter(x.kind for x in self._findings).most_common(1)[0][0]
        kinds = {pair.name: one.kind for pair, one in zip(pairs, self._findings, strict=True)}
        if odd := [name for name, kind in kinds.items() if kind != self.kind]:
            raise InputError(
                f"{listed(odd)} cannot be learned with the rest: {odd[0]} is "
                f"{_described(kinds[odd[0]])}, but most pairs are {_described(self.kind)}; "
                "make their sizes, channels and types alike"
            )
        faults = collections.defaultdict(list)
        for fault, names in filter(None, misfits):
            faults[fault].append(names)
        if faults:
            lines = [f"{listed(names, 3)} {fault}" for fault, names in faults.items()]
            raise InputError(f"{'. '.join(lines)}, remove them, or set check_pairs=false")

    def __str__(self) -> str:
        return f"{len(self.pairs)} pair{'s' * (len(self.pairs) > 1)}, {_described(self.kind)}"

    def examples(self) -> Iterator[Example]:
        return map(load_pair, self.pairs)

    def levels(self, normalize: bool = True, is_common: bool = False) -> tuple[Levels, bool]:
        """The levels under which inputs agree with their truths, and whether they then do."""
        kind = self.kind
        _, truth_ends, input_ends, input_means, truth_means = zip(*self._findings, strict=True)
        outputs = range_of(truth_ends, kind.output_type) if normalize else UNIT
        truths = outputs.to_unit(np.concatenate(truth_means).astype(float))
        inputs, is_affine = tones.fit_tones(np.concatenate(input_means), truths, is_common)
        inputs = inputs or range_of(input_ends, kind.input_type)
        output_type = kind.output_type if kind.output_type != kind.input_type else None
        return Levels(inputs, outputs, kind.input_type, output_type), is_affine
