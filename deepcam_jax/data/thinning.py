"""What is taken of stacks and planes that are too large to hold."""

import itertools
import math
from collections.abc import Iterator, Sequence

from deepcam_jax.data.planes import Plane
from deepcam_jax.formats import interface
from deepcam_jax.images import regions
from deepcam_jax.images.image import ALL

KEPT_VALUES, _LEAST_PIECES = 2**25, 4  # of a stack that is thinned, counting neighbours
_ROWS = 48  # a part has a multiple of them, and so of every scale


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
        own = truth._replace(name=f"{truth.name}@{rows.start}", region=(rows, ALL))
        yield own, partner and partner._replace(region=(coarse, ALL))
