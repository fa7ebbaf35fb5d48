"""What `deepcam inspect` draws: a model's atoms, thresholds, feature maps and convergence."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import cbook
from matplotlib.figure import Figure

from deepcam_jax._files import PathLike
from deepcam_jax.formats.reading import read_picture
from deepcam_jax.images import color
from deepcam_jax.images.image import Role
from deepcam_jax.images.resize import resize
from deepcam_jax.inference.feature_maps import first_input
from deepcam_jax.model.architecture import across_scales, margins
from deepcam_jax.model.forward import shuffle
from deepcam_jax.model.parameters import Model
from deepcam_jax.plots import style

_ATOMS_A_ROW = 20
_PROBE_SIDE = 256
_MAPS_A_ROW = 7
_HELD_OUT = "held-out PSNR (dB)"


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
    heights = [-(-len(filters) // _ATOMS_A_ROW) + 0.5 for filters in layers]
    figure = Figure(figsize=(0.6 * _ATOMS_A_ROW, 0.6 * sum(heights) + 0.5), layout="constrained")
    figure.suptitle("Each atom as a filter on the input: IPAD framed in blue, CAD in orange")
    rows = figure.subplots(len(layers), 1, height_ratios=heights, squeeze=False)[:, 0]
    for layer, (axes, filters) in enumerate(zip(rows, layers, strict=True)):
        side, ipad = filters.shape[1], model.architecture.ipad_atoms[layer]
        axes.set_title(f"layer {layer + 1}, {side}x{side} pixels", loc="left", fontsize=10)
        for index, taps in enumerate(filters):
            row, column = divmod(index, _ATOMS_A_ROW)
            left, right, bottom, top = box = column, column + 0.88, row + 0.88, row
            axes.imshow(taps, extent=box, **style.signed(np.abs(taps).max() or 1))
            frame = [left, right, right, left, left], [bottom, bottom, top, top, bottom]
            axes.plot(*frame, color=style.IPAD_COLOR if index < ipad else style.CAD_COLOR, lw=1.2)
        axes.set(xlim=(-0.05, _ATOMS_A_ROW), ylim=(heights[layer] - 0.5, -0.05))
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


def probe_image(model: Model, path: PathLike | None = None) -> np.ndarray:
    """The centre of a picture, or else Matplotlib's public-domain portrait of Grace Hopper.

    The portrait is given the model's channels and range.
    """
    source = path or cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)
    picture, channels = read_picture(source), model.architecture.channels
    pixels = picture.filled_plane(picture.image.plane_count // 2)
    channels = model.bands or channels
    is_first_band = channels == 1 and Role.BAND in picture.image.roles
    pixels = pixels[..., : 1 if is_first_band else len(picture.image.data_roles)]
    if path is None:
        values = color.to_float(pixels)
        values = (
            values
            if channels == 3 and not model.bands
            else color.luma(values)[..., None].repeat(channels, axis=2)
        )
        halved = resize(values, (len(values) // 2, values.shape[1] // 2))
        pixels = model.levels.inputs.from_unit(halved)
    top, left = (max(side - _PROBE_SIDE, 0) // 2 for side in pixels.shape[:2])
    return pixels[top : top + _PROBE_SIDE, left : left + _PROBE_SIDE]


def features_figure(model: Model, image: np.ndarray, maps: list[np.ndarray]) -> Figure:
    """A row for each layer: up to two IPAD maps, and then CAD maps."""
    figure, axes = style.grid(len(maps), _MAPS_A_ROW, width=1.8, height=2.0)
    for panel in axes.flat:
        panel.set(xticks=[], yticks=[])
    for layer, (row, features) in enumerate(zip(axes, maps, strict=True)):
        ipad = model.architecture.ipad_atoms[layer]
        shown = [*range(min(ipad, 2)), *range(ipad, features.shape[2])][: _MAPS_A_ROW - 1]
        for panel, atom in zip(row[1:], shown, strict=False):
            kind, responses = "IPAD" if atom < ipad else "CAD", features[..., atom]
            title = f"{kind} {atom + 1}: {np.mean(responses != 0):.0%} active"
            limit = np.percentile(np.abs(responses), 99.5) or np.abs(responses).max() or 1
            panel.imshow(responses, **style.signed(limit))
            panel.set_title(title, fontsize=9)
            color = style.IPAD_COLOR if atom < ipad else style.CAD_COLOR
            panel.spines[:].set(color=color, linewidth=1.5)
        row[1].set_ylabel(f"layer {layer + 1}")
        for panel in [*row[1 + len(shown) :], *row[: layer > 0]]:
            panel.axis("off")
    axes[0, 0].imshow(
        first_input(model, image)[..., : model.architecture.channels].mean(axis=2),
        cmap="gray",
        interpolation="nearest",
    )
    axes[0, 0].set_title("input", fontsize=9)
    return figure


def _plot_layers(axes: Any, stage: str, records: list[dict[str, Any]]) -> None:
    for layer in sorted({record["layer"] for record in records}):
        batches, label = (
            [record for record in records if record["layer"] == layer],
            f"layer {layer}",
        )
        if stage == "cad_thresholds":
            axes.plot(batches[0]["rhos"], batches[0]["psnr"], "o-", label=label)
            axes.set(title="CAD threshold search", xlabel="ρ", ylabel="PSNR (dB)")
        else:
            values = np.concatenate([record["objective"] for record in batches])
            axes.semilogy(values - values.min() + 1e-3 * (np.ptp(values) or 1), label=label)
            axes.set(title=stage.upper(), xlabel="iteration", ylabel="objective above its least")
    axes.legend()


def convergence_figure(history: Sequence[dict[str, Any]]) -> Figure:
    def of(stage: str) -> list[dict[str, Any]]:
        return [record for record in history if record.get("stage") == stage]

    stages = [stage for stage in ("ipad", "cad", "cad_thresholds", "head", "descent") if of(stage)]
    figure, panels = style.panels(max(len(stages), 1))
    for axes, stage in zip(panels, stages, strict=False):
        if stage == "descent":
            records = of(stage)[1:] or of(stage)  # the untrained start would flatten the rest
            key = "held_out_psnr" if "held_out_psnr" in records[0] else "held_out_loss"
            axes.plot([r["step"] for r in records], [r[key] for r in records], ".-")
            label = _HELD_OUT if key == "held_out_psnr" else "held-out loss"
            axes.set(title="end-to-end training", xlabel="step", ylabel=label)
        elif stage == "head":
            scores = [record["held_out_psnr"] for record in of(stage) + of("synthesis")]
            axes.plot([str(number) for number, _ in enumerate(scores, 1)], scores, "o-")
            axes.set(title="the model after each layer", xlabel="layer", ylabel=_HELD_OUT)
        else:
            _plot_layers(axes, stage, of(stage))
    return figure
