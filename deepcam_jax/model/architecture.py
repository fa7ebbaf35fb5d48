"""The sizes of a DeepCAM, and the paper's rules for them. Layers are counted from 0.

With `pooling` it is a U-Net (Ronneberger et al., 2015). On the way down to a coarser layer the
features are set aside, and on the way back up they are added again.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

from deepcam_jax.errors import InputError

POOLINGS = (1, 2, 4, 8)


@dataclasses.dataclass(frozen=True)
class Architecture:
    """The shapes of a model."""

    scale: int  # s, the factor by which the model enlarges, or 1
    widths: tuple[int, ...]  # dᵢ, the number of atoms in each layer
    filter_sizes: tuple[int, ...]  # pᵢ, the side of each layer's filters
    synthesis_size: int  # p_{L+1}, the side of the synthesis filters
    ipad_atoms: tuple[int, ...]  # d_{Ii}: so many of each layer's first atoms preserve information
    channels: int = 1  # of an input pixel
    output_channels: int = 1
    # The layers take each fold x fold block of pixels as one position with more channels, which
    # widens their view and divides their work. Other sizes count such positions.
    fold: int = 1
    # For each layer, the side of the blocks of positions whose averages it works on. It is empty
    # for the paper's chain, in which every layer has 1.
    pooling: tuple[int, ...] = ()
    guides: int = 0  # conditioning channels after the image's, such as its neighbouring slices
    # An extension of the paper's network, for denoising. CAD atoms pass only positive responses
    # (ReLU), IPAD atoms pass all, and the output is a residual. There are no λ and no biases.
    one_sided: bool = False

    def __post_init__(self) -> None:
        if not len(self.widths) == len(self.filter_sizes) == len(self.ipad_atoms) > 0:
            raise InputError("widths, filter_sizes and ipad_atoms each need one value a layer")
        sizes = (self.scale, *self.widths, *self.filter_sizes, self.synthesis_size, self.fold)
        sizes += (self.channels, self.output_channels, self.guides + 1)
        if any(type(size) is not int for size in (*sizes, *self.ipad_atoms)) or min(sizes) < 1:
            raise InputError("sizes must be whole numbers, 1 or more")
        for layer, (width, ipad) in enumerate(zip(self.widths, self.ipad_atoms, strict=True)):
            if not 0 <= ipad <= width:
                raise InputError(f"layer {layer + 1} has {width} atoms, so not {ipad} IPAD atoms")
        if self.one_sided and self.scale * self.most_channels > 1:
            raise InputError("one_sided needs scale=1 and channels=1")
        if set(self.pooling) <= {1}:
            object.__setattr__(self, "pooling", ())
        else:
            self._check_pooling()

    def _check_pooling(self) -> None:
        if len(self.pooling) != self.depth or not set(self.pooling) <= set(POOLINGS):
            raise InputError(f"pooling takes one of {POOLINGS} for each of {self.depth} layers")
        if self.pooling[0] > 1 or not all(size % 2 for size in self.filter_sizes):
            raise InputError("with pooling, the first layer's must be 1, and filters must be odd")

        def joined(coarse: int, skip: int) -> int:
            if coarse != skip:
                raise InputError(
                    f"a skip adds {skip} channels to {coarse}; make those widths equal"
                )
            return skip

        across_scales(self.pooling, 0, lambda layer, _: self.widths[layer], int, joined)

    @property
    def poolings(self) -> tuple[int, ...]:
        """`pooling`, spelt out for a chain too."""
        return self.pooling or (1,) * self.depth

    @property
    def period(self) -> int:
        """The least shift of the input, in pixels, that only shifts the output."""
        return self.fold * max(self.poolings)

    @property
    def depth(self) -> int:
        return len(self.widths)

    @property
    def most_channels(self) -> int:
        return max(self.channels, self.output_channels)

    @property
    def input_width(self) -> int:
        """The channels that the first layer reads."""
        return (self.channels + self.guides) * self.fold**2

    @property
    def image_width(self) -> int:
        """Those of them that hold the image."""
        return self.channels * self.fold**2

    @property
    def block(self) -> int:
        """The side of the output that one position makes."""
        return self.scale * self.fold

    @property
    def receptive_field(self) -> int:
        """The side of the input patch that one output pixel depends on."""
        return lost_rows(self.filter_sizes, self.poolings) + self.synthesis_size

    @property
    def training_field(self) -> int:
        """The part of that field which training tiles hold; see `forward.predict_tiles`."""
        outer_layers = self.filter_sizes[0] + self.synthesis_size - 1
        return outer_layers if self.one_sided else self.receptive_field

    @property
    def super_patch_values(self) -> int:
        return self.receptive_field**2 * self.input_width

    @property
    def parameter_count(self) -> int:
        shapes = [self.atom_shape(layer) for layer in range(self.depth)] + [self.synthesis_shape]
        return sum(map(math.prod, shapes)) + (0 if self.one_sided else sum(self.widths))

    @property
    def synthesis_shape(self) -> tuple[int, int, int, int]:
        outputs = self.output_channels * self.block**2
        return (outputs, self.synthesis_size, self.synthesis_size, self.widths[-1])

    def atom_shape(self, layer: int) -> tuple[int, int, int, int]:
        size = self.filter_sizes[layer]
        return (self.widths[layer], size, size, (self.input_width, *self.widths)[layer])

    def cad_atoms(self, layer: int) -> int:
        return self.widths[layer] - self.ipad_atoms[layer]

    def super_patch(self, layer: int) -> int:
        """p_{S,i} = p_{L+1} + Σ_{j≥i} (pⱼ - 1): a layer's input behind one output (Eq. 23)."""
        return self.synthesis_size + sum(size - 1 for size in self.filter_sizes[layer:])

    def least_ipad_atoms(self, layer: int) -> int:
        """d_{Ii} ≥ p_{S,1}² / (p_{S,i} - pᵢ + 1)²: a response for each input value (Eq. 24)."""
        return math.ceil(self.super_patch_values / self.super_patch(layer + 1) ** 2)

    def least_cad_atoms(self, layer: int) -> int:
        """The count that gives a super-patch as many CAD responses as the last layer (Eq. 27)."""
        if layer == 0:
            return 1
        responses = self.cad_atoms(layer - 1) * self.super_patch(layer) ** 2
        return max(1, math.ceil(responses / self.super_patch(layer + 1) ** 2))


def margins(field: int) -> tuple[int, int]:
    """The padding before and after that keeps the size under a filter of side `field`."""
    return (field - 1) // 2, field // 2


def across_scales[Value](
    pooling: Sequence[int],
    value: Value,
    layer: Callable[[int, Value], Value],
    down: Callable[[Value], Value],
    up: Callable[[Value, Value], Value],
) -> Value:
    """The value after every layer, back at the finest scale.

    `layer(index, value)` runs one, `down(value)` halves the scale, and `up(coarse, skip)` joins.
    """
    skips: list[Value] = []
    for index, wanted in enumerate((*pooling, 1)):
        while 2 ** len(skips) < wanted:
            skips.append(value)
            value = down(value)
        while 2 ** len(skips) > wanted:
            value = up(value, skips.pop())
        if index < len(pooling):
            value = layer(index, value)
    return value


def lost_rows(filter_sizes: Sequence[int], pooling: Sequence[int]) -> int:
    """How many rows, and columns, unpadded layers lose.

    A return from a coarser scale drops one more on each side, so that the loss is the same whether
    or not a row was left over from pooling.
    """
    return across_scales(
        pooling,
        0,
        layer=lambda index, lost: lost + filter_sizes[index] - 1,
        down=lambda lost: 0,
        up=lambda coarse, skip: skip + 2 * coarse + 2,
    )
