"""Estimates whether a self-supervised model has less error than the shipped one, with no truth.

Both restore held-out data to which a little more of the measured noise was added, and that tells
their errors apart with no truth; see `objectives.recorrupted`. The estimate has two terms: how much
each removes, and how much of the added noise it lets through. Only the second trusts the measure.
A model could learn to cheat that test, so it may learn by it only where it cannot; see `Noisy`.
"""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from deepcam_jax.data.objectives import recorrupted
from deepcam_jax.data.pool import Example, Pool
from deepcam_jax.inference.plan import plan_for_slices
from deepcam_jax.inference.upscaling import run_middle
from deepcam_jax.model.parameters import Model
from deepcam_jax.model.shipped import MICROSCOPE, load

_MOST_PIXELS, _MOST_PIECES, _BLOCK = 1_000_000, 48, 24
# How far the noise's variance may be from its measure. Correlated noise passes for texture, which
# only the differences between frames can tell from it.
_WHITE_DOUBT, _DOUBT_IN_STACKS, _DOUBT_IN_PLANES = 0.05, 0.1, 0.25
_ROUNDING = 1e-5  # by which two passes of one model may differ


class RiskEstimate(NamedTuple):
    """How much less squared error a model has than `rival`, in variances of the noise."""

    gain: float
    doubt: float  # from chance, and from a wrong measure of the noise
    rival: str  # the name of the shipped model

    @property
    def is_better(self) -> bool:
        return self.gain > self.doubt


def middle_of(model: Model, window: np.ndarray) -> np.ndarray:
    """The output for the middle slice."""
    plan = plan_for_slices(model, window)
    with warnings.catch_warnings(action="ignore"):
        return run_middle(plan)[..., 0]


def _block_sums(values: np.ndarray) -> np.ndarray:
    for axis in (1, 2):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], _BLOCK), axis)
    return values.reshape(len(values), -1)


def _some_pieces(pool: Pool) -> list[Example]:
    pieces = [pool.pieces[i] for i in np.random.default_rng(0).permutation(len(pool.pieces))]
    count = int(np.searchsorted(np.cumsum([piece.area for piece in pieces]), _MOST_PIXELS)) + 1
    return pieces[: min(count, _MOST_PIECES)]


def estimate_risk(model: Model, held_out: Pool) -> RiskEstimate:
    rng, rival, blocks, doubts = np.random.default_rng(0), load(MICROSCOPE), [], []
    for piece in _some_pieces(held_out):
        window, noise = piece.window, piece.noise
        assert noise is not None
        plane, sums = window[len(window) // 2], np.zeros((3, *window.shape[1:]))
        for inputs, target in recorrupted(window, noise, rng):
            theirs, ours = middle_of(rival, inputs), middle_of(model, inputs)
            changes = (theirs - ours) / np.float64(noise.variances(plane).mean() + 1e-30)
            gains = changes * (theirs + ours - 2 * target), 2 * changes * (plane - target)
            sums += [*gains, np.ones_like(target)]
        blocks.append(_block_sums(sums))
        if_correlated = _DOUBT_IN_STACKS if piece.others else _DOUBT_IN_PLANES
        doubts.append(_WHITE_DOUBT if noise.is_white else if_correlated)
    gains, trusted, counts = np.hstack(blocks)
    gain = gains.sum() / counts.sum()
    # Chance and a wrong measure are independent, so their squares add.
    doubt = np.hypot(2 * np.linalg.norm(gains - gain * counts), trusted.sum() * np.mean(doubts))
    return RiskEstimate(float(gain), float(doubt / counts.sum()) + _ROUNDING, MICROSCOPE)


def describe_risk(record: Mapping[str, Any]) -> str:
    """In words, from the fields of a `RiskEstimate`."""
    verdict = RiskEstimate(**record)
    kept = "better than" if verdict.is_better else "with the weights of"
    return (
        f"{kept} the shipped model {verdict.rival}. Judged with no truth, from the measured noise "
        f"of held-out data, learning changed the squared error by {-verdict.gain:+.2%} of the "
        f"noise's variance, give or take {verdict.doubt:.2%}"
    )
