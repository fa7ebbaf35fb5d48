"""Reads a user's pairs once before learning, to measure them and to say what is wrong."""

import collections
import functools
import logging
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from deepcam_jax._files import identity
from deepcam_jax._parallel import host_map
from deepcam_jax.data import datasets, gain_offset
from deepcam_jax.data.faults import Fault, fault_of
from deepcam_jax.data.matching import listed, match_names
from deepcam_jax.data.pool import Example
from deepcam_jax.errors import InputError
from deepcam_jax.images.ranges import UNIT, Levels, extremes, range_of

_LOG = logging.getLogger(__name__)
_MOST_SPARE = 12  # some sets are cropped to a multiple of 12 before they are shrunk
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
    is_copy: bool


def _shown(name: str, source: Any, role: str) -> str:
    if isinstance(source, Path):
        return f"{name.removesuffix(source.suffix)}{source.suffix}"
    return f"{role} {name}" if name.isdecimal() else name


def matched(images: datasets.Images, inputs: datasets.Images) -> list[Pair]:
    """By name, or for plain sequences by position."""
    truths, given = (dict(datasets.named_sources(one)) for one in (images, inputs))
    if not truths:
        raise InputError("there are no pairs to learn from")
    if len(truths) != len(given) and not isinstance(images, str | os.PathLike | Mapping):
        raise InputError(
            f"there are {len(truths)} images and {len(given)} inputs; give one of each"
        )
    partners = match_names(truths, given)
    if spare := [_shown(name, given[name], "input") for name in given.keys() - partners.values()]:
        raise InputError(
            f"no true image matches {listed(sorted(spare))}; add one, or remove the input"
        )
    pairs = [
        Pair(
            _shown(name, truths[name], "image"),
            truths[name],
            _shown(other, given[other], "input"),
            given[other],
        )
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


def _examine(pair: Pair, check: bool, quota: int) -> tuple[_Findings, Fault | None]:
    truth, given = load_pair(pair)
    assert given is not None
    types = ("float32" if one.dtype.kind == "f" else one.dtype.name for one in (given, truth))
    kind = Kind(len(truth) // len(given), given.shape[2], truth.shape[2], *types)
    means = [gain_offset.local_means(one, given.shape) for one in (given, truth)]
    chosen = np.random.default_rng(0).permutation(len(means[0]))[:quota]
    ends = (np.zeros((2, 1)) if x.dtype == np.uint8 else extremes(x) for x in (truth, given))
    findings = _Findings(
        kind,
        next(ends),
        next(ends),
        means[0][chosen],
        means[1][chosen],
        np.array_equal(truth, given),
    )
    return findings, fault_of(truth, given) if check else None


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
        for pair, fault in zip(pairs, misfits, strict=True):
            if fault:
                faults[fault.verdict].append(f"{pair.name} and {pair.input_name}{fault.detail}")
        if faults:
            lines = [f"{listed(names, 3)} {fault}" for fault, names in faults.items()]
            raise InputError(f"{'. '.join(lines)}, remove them, or set check_pairs=false")
        if all(one.is_copy for one in self._findings):
            raise InputError("every input equals its true image; give the degraded ones as inputs")
        if strays := gain_offset.other_gains(
            [(x.input_means, x.truth_means) for x in self._findings]
        ):
            names = (f"{pairs[i].input_name} ({gain:.2g} times)" for i, gain in strays.items())
            _LOG.warning("one gain is learned for all pairs, but it differs in %s", listed(names))

    def __str__(self) -> str:
        return f"{len(self.pairs)} pair{'s' * (len(self.pairs) > 1)}, {_described(self.kind)}"

    def examples(self) -> Iterator[Example]:
        return map(load_pair, self.pairs)

    def levels(self, normalize: bool = True, is_common: bool = False) -> tuple[Levels, bool]:
        """The levels under which inputs agree with their truths, and whether they then do."""
        kind = self.kind
        _, truth_ends, input_ends, input_means, truth_means, _ = zip(*self._findings, strict=True)
        outputs = range_of(truth_ends, kind.output_type) if normalize else UNIT
        truths = outputs.to_unit(np.concatenate(truth_means).astype(float))
        inputs, is_affine = gain_offset.fit_tones(np.concatenate(input_means), truths, is_common)
        inputs = inputs or range_of(input_ends, kind.input_type)
        output_type = kind.output_type if kind.output_type != kind.input_type else None
        return Levels(inputs, outputs, kind.input_type, output_type), is_affine
