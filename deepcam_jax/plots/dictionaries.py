"""Pictures of a model's atoms and thresholds."""

import numpy as np
from matplotlib.figure import Figure

from deepcam_jax.model.architecture import margins
from deepcam_jax.model.forward import shuffle
from deepcam_jax.model.parameters import Model
from deepcam_jax.model.scales import across_scales
from deepcam_jax.plots import style

_COLUMNS = 20


def effective_filters(model: Model) -> list[np.ndarray]:
    """Each layer as [atoms, side, side] filters on the input, with the thresholds left out.

    Of an input's several channels, each filter is shown on the one where it is strongest.
    """
    sizes, result = model.architecture, []

    def layer(index: int, filters: np.ndarray) -> np.ndarray:
        """`filters` are [atoms, inputs, side, side]. Pooling is drawn as one mean over a block."""
        side, atoms = (
            sizes.poolings[index],
            model.parameters.layers[index].atoms.transpose(0, 3, 1, 2),
        )
        is_first_coarse = side > sizes.poolings[max(index - 1, 0)]
        block = (
            np.full((side, side), side**-2.0) if is_first_coarse else np.pad([[1]], (0, side - 1))
        )
        shape = [filters.shape[2] + atoms.shape[2] * side - (1 if is_first_coarse else side)] * 2
        spectra = (np.fft.rfft2(panel, shape) for panel in (np.kron(atoms, block), filters))
        filters = np.fft.irfft2(np.einsum("mcyx,ciyx->miyx", *spectra), shape)
        images = shuffle(filters.swapaxes(0, 1), sizes.channels)
        strongest = np.square(images).sum(axis=(1, 2)).argmax(axis=1)
        result.append(images[np.arange(len(images)), ..., strongest])
        return filters

    def joined(coarse: np.ndarray, skip: np.ndarray) -> np.ndarray:
        return coarse + np.pad(
            skip, [(0, 0)] * 2 + [margins(coarse.shape[2] - skip.shape[2] + 1)] * 2
        )

    inputs = np.eye(sizes.input_width, sizes.image_width)[..., None, None]
    across_scales(sizes.poolings, inputs, layer, np.asarray, joined)
    return result


def atoms_figure(model: Model) -> Figure:
    layers = effective_filters(model)
    heights = [-(-len(filters) // _COLUMNS) + 0.5 for filters in layers]
    figure = Figure(figsize=(0.6 * _COLUMNS, 0.6 * sum(heights) + 0.5), layout="constrained")
    figure.suptitle("Each atom as a filter on the input: IPAD framed in blue, CAD in orange")
    rows = figure.subplots(len(layers), 1, height_ratios=heights, squeeze=False)[:, 0]
    for layer, (axes, filters) in enumerate(zip(rows, layers, strict=True)):
        side, ipad = filters.shape[1], model.architecture.ipad_atoms[layer]
        axes.set_title(f"layer {layer + 1}, {side}x{side} pixels", loc="left", fontsize=10)
        for index, taps in enumerate(filters):
            row, column = divmod(index, _COLUMNS)
            left, right, bottom, top = box = column, column + 0.88, row + 0.88, row
            axes.imshow(taps, extent=box, **style.signed(np.abs(taps).max() or 1))
            frame = [left, right, right, left, left], [bottom, bottom, top, top, bottom]
            axes.plot(*frame, color=style.IPAD_COLOR if index < ipad else style.CAD_COLOR, lw=1.2)
        axes.set(xlim=(-0.05, _COLUMNS), ylim=(heights[layer] - 0.5, -0.05))
        axes.axis("off")
    return figure


def thresholds_figure(model: Model) -> Figure:
    figure, panels = style.panels(model.architecture.depth)
    for index, (axes, layer) in enumerate(zip(panels, model.parameters.layers, strict=True)):
        numbers = np.arange(1, len(layer.thresholds) + 1)
        ipad = model.architecture.ipad_atoms[index]
        for label, part in (("IPAD", slice(ipad)), ("CAD", slice(ipad, None))):
            color = style.IPAD_COLOR if label == "IPAD" else style.CAD_COLOR
            axes.vlines(numbers[part], 0, layer.thresholds[part], color=color, lw=1)
            axes.plot(numbers[part], layer.thresholds[part], "o", ms=4, color=color, label=label)
        axes.set(title=f"layer {index + 1}", xlabel="atom", ylabel="threshold λ")
        axes.xaxis.get_major_locator().set_params(integer=True)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure
