"""Chooses the shipped model that suits a picture, from a sample of its pixels."""

import functools
import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from deepcam_jax.images import color, forensics
from deepcam_jax.images.image import Role, Roles
from deepcam_jax.images.ranges import UNIT, Range
from deepcam_jax.model.shipped import PRETRAINED

Planes = Sequence[np.ndarray]
_LEAST_GRID_STRENGTH = 0.2
_CAUTION = {"soft": 0.3}  # this model sharpens most, so choosing it wrongly costs most
_REASONS = {
    "soft": "the picture looks soft",
    "plain": "the picture looks smoothly resized",
    "crisp": "the picture looks crisp",
    "jagged": "the picture looks jagged or grainy",
    "lossy": "the picture looks compressed",
}
KINDS = tuple(_REASONS)
# A network gains at sharp edges. Where there are none it could only invent some.
_INTERPOLATED = {
    "lanczos": "the picture has no fine detail",
    "bicubic": "its finest detail is noise",
}
_MOST_DITHERED_COLORS = 4


class Choice(NamedTuple):
    name: str
    reason: str
    is_bounded: bool = False  # asks that no output go beyond the colours around it


def reason_for(name: str) -> str | None:
    """The reason for which a shipped model is chosen, or None if it never is."""
    return _REASONS.get(name.partition("-")[0])


def _sample(
    planes: Planes, roles: Roles, value_range: Range, side: int, count: int, stride: int = 1
) -> np.ndarray:
    """Blocks in [0, 1] that no alpha hides. Of several bands, the first speaks for them all."""
    each = count // len(planes)
    blocks = np.concatenate([forensics.sample_blocks(x, side, each, stride) for x in planes])
    if Role.ALPHA in roles:
        blocks = blocks[blocks[..., -1].all(axis=(1, 2))]
    colors = color.to_float(blocks[..., : len(roles) - (Role.ALPHA in roles)], np.float64)
    return value_range.to_unit(colors)[..., : 1 if Role.BAND in roles else 3].astype(np.float32)


def spectrum_of(planes: Planes, roles: Roles, value_range: Range = UNIT) -> np.ndarray | None:
    """What the classifiers read."""
    blocks = _sample(planes, roles, value_range, forensics.SPECTRUM_SIDE, 4_000, stride=3)
    return forensics.spectrum_shape(forensics.gray_levels(blocks))


def classifier_name(subject: str, scale: int) -> str:
    """That of "scenes" says whether to run a network, and that of "kernels" says which."""
    return f"{subject}-x{scale}.json"


@functools.cache
def _classifier(name: str) -> tuple[list[str], np.ndarray]:
    """For each class, the kind of model that suits it, and the weights and bias of its logit."""
    classes = json.loads((PRETRAINED / name).read_bytes()).values()
    return [row["model"] for row in classes], np.array([row["weights"] for row in classes])


def _likeliest_kind(spectrum: np.ndarray, scale: int) -> str:
    kind = _classified(spectrum, classifier_name("scenes", scale))
    shape = spectrum[: forensics.SHAPE_FEATURES]
    return kind if kind in _INTERPOLATED else _classified(shape, classifier_name("kernels", scale))


def _classified(spectrum: np.ndarray, name: str) -> str:
    kinds, weights = _classifier(name)
    logits = weights @ np.append(spectrum, 1)
    chances = np.exp(logits - logits.max())
    totals = {kind: chances[np.equal(kinds, kind)].sum() for kind in kinds}
    return max(totals, key=lambda kind: totals[kind] * _CAUTION.get(kind, 1))


def choose(planes: Planes, scale: int, roles: Roles, value_range: Range, is_lossy: bool) -> Choice:
    """The model for a picture, from some of its planes. `is_lossy` is what its file said."""
    sample = functools.partial(_sample, planes, roles, value_range)
    pixels = sample(1, 60_000)[:, 0, 0]
    spectrum = spectrum_of(planes, roles, value_range)
    kind = "crisp" if spectrum is None else _likeliest_kind(spectrum, scale)
    palette = (
        0
        if is_lossy
        else forensics.sparse_palette_size(np.random.default_rng(0).permutation(pixels))
    )
    # Counts of photons are few values too, and a dither is noise too.
    if palette and (kind != "bicubic" or palette <= _MOST_DITHERED_COLORS):
        # The models for x3 and x4 take a lone pixel for a thin line, and would thin every stroke.
        return Choice("jagged-x2", "the picture has few colours; halos are clipped", True)
    blocks = forensics.gray_levels(sample(2 * forensics.JPEG_SIDE, 400, forensics.JPEG_SIDE))
    if is_lossy or forensics.jpeg_grid_strength(blocks) > _LEAST_GRID_STRENGTH:
        kind = "lossy"
    elif spectrum is None:
        return Choice(f"{kind}-x{scale}", "the picture has too little detail to tell")
    if kind in _INTERPOLATED:
        return Choice(kind, _INTERPOLATED[kind])
    return Choice(f"{kind}-x{scale}", _REASONS[kind])
