"""Draws what photographs lack: text, windows, charts and line art, with Matplotlib's fonts."""

import inspect
import itertools
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont

_SIDE = 512
_FONTS = (
    *(f"DejaVu{face}" for face in ("Sans", "Sans-Bold", "Sans-Oblique", "SansMono", "Serif")),
    *("STIXGeneral", "STIXGeneralBol", "STIXGeneralItalic", "cmss10", "cmtt10"),
)
_WORDS = re.findall(
    r"[!-~]+", inspect.getsource(textwrap.TextWrapper)
)  # prose, code and punctuation
Color = tuple[int, ...]
Box = tuple[int, int, int, int]


def _color(rng: np.random.Generator, level: float) -> Color:
    """Mostly a near gray of that level, as on a screen, and sometimes a strong colour."""
    spread = rng.choice([0, 10, 90], p=[0.45, 0.3, 0.25])
    return tuple(np.clip(level + rng.normal(0, spread, 3), 0, 255).astype(int).tolist())


def _paper_and_ink(rng: np.random.Generator) -> tuple[Color, Color]:
    levels = [min(rng.uniform(215, 290), 255), max(rng.uniform(-30, 110), 0)]
    paper, ink = levels if rng.random() < 0.7 else (255 - level for level in levels)
    return _color(rng, paper), _color(rng, ink)


def _font(rng: np.random.Generator, size: float) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    if rng.random() < 0.25:
        return ImageFont.load_default(size)
    path = Path(matplotlib.get_data_path(), "fonts", "ttf", f"{rng.choice(_FONTS)}.ttf")
    return ImageFont.truetype(path, size)


def _text(rng: np.random.Generator, width: int, height: int) -> Image.Image:
    """Lines that are smoothed in gray, smoothed for an LCD's stripes, or not smoothed."""
    paper, ink = _paper_and_ink(rng)
    size = round(10 * 3.6 ** rng.random() ** 1.5)
    style = rng.choice(["gray", "stripes", "none"], p=[0.65, 0.25, 0.1])
    fine = 3 if style == "stripes" else 1
    mask = Image.new("L", (width * fine, height * fine))
    pen, font = ImageDraw.Draw(mask), _font(rng, size * fine)
    pen.fontmode = "1" if style == "none" else "L"
    for top in range(4, height, round(size * rng.uniform(1.2, 2.2))):
        start = rng.integers(len(_WORDS))
        line = " ".join(_WORDS[start : start + rng.integers(1, 16)])
        pen.text((6 * fine, top * fine), line, 255, font)
    if style == "stripes":
        stripes = np.asarray(mask.resize((3 * width, height), Image.Resampling.BOX)) / 255
        cover = sum(np.roll(stripes, shift, 1) for shift in (-1, 0, 1)) / 3
    else:
        cover = np.asarray(mask) / 255
    cover = np.reshape(cover, (height, width, -1))
    return Image.fromarray((paper + cover * np.subtract(ink, paper)).round().astype(np.uint8))


def _shapes(rng: np.random.Generator, width: int, height: int) -> Image.Image:
    """Icons, buttons or line art, drawn large and averaged down as a renderer would."""
    (paper, ink), fine = _paper_and_ink(rng), 4
    image = Image.new("RGB", (width * fine, height * fine), paper)
    pen, reach = ImageDraw.Draw(image), rng.choice([14, 30, 90])
    for _ in range(width * height // (3 * reach**2) + 2):
        corner = rng.integers((width, height))
        points = (fine * (corner + rng.integers(reach, size=(5, 2)))).tolist()
        box = [*np.min(points, 0), *np.max(points, 0)]
        fill = _color(rng, rng.uniform(40, 220)) if rng.random() < 0.6 else None
        stroke, kind = fine * int(rng.integers(1, 4)), rng.integers(4)
        outline = ink if fill is None or rng.random() < 0.5 else None
        if kind == 0:
            pen.ellipse(box, fill, outline, stroke)
        elif kind == 1:
            pen.rounded_rectangle(box, fine * int(rng.integers(6)), fill, outline, stroke)
        elif kind == 2:
            pen.polygon(points[:3], fill, outline)
        else:
            pen.line(points[:3], fill or ink, stroke, "curve")
    return image.reduce(fine)


def _chart(rng: np.random.Generator, width: int, height: int) -> Image.Image:
    dpi = rng.choice([72, 100, 150])
    figure = Figure((width / dpi, height / dpi), float(dpi))
    canvas, axes = FigureCanvasAgg(figure), figure.subplots()
    for walk in rng.normal(size=(rng.integers(1, 5), rng.integers(6, 60))).cumsum(axis=1):
        plot = (axes.plot, axes.plot, axes.bar, axes.scatter, axes.fill_between)[rng.integers(5)]
        plot(np.arange(len(walk)), walk, label=re.sub(r"\W|_", "", rng.choice(_WORDS)) or "x")
    axes.grid(rng.random() < 0.5)
    axes.legend(loc="upper left")
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def _panes(rng: np.random.Generator, box: Box) -> Iterator[Box]:
    left, top, right, bottom = box
    if (right - left) * (bottom - top) < rng.uniform(15_000, 110_000):
        yield box
    elif right - left > 1.5 * (bottom - top):
        cut = round(left + (right - left) * rng.uniform(0.3, 0.7))
        yield from _panes(rng, (left, top, cut, bottom))
        yield from _panes(rng, (cut, top, right, bottom))
    else:
        cut = round(top + (bottom - top) * rng.uniform(0.3, 0.7))
        yield from _panes(rng, (left, top, right, cut))
        yield from _panes(rng, (left, cut, right, bottom))


def screen(seed: int) -> np.ndarray:
    """A 512x512 RGB picture of several panes, some of them framed."""
    rng, image = np.random.default_rng(seed), Image.new("RGB", (_SIDE, _SIDE))
    for left, top, right, bottom in _panes(rng, (0, 0, _SIDE, _SIDE)):
        fill = (_text, _shapes, _chart)[rng.choice(3, p=[0.6, 0.25, 0.15])]
        image.paste(fill(rng, right - left, bottom - top), (left, top))
        if rng.random() < 0.6:
            frame = _color(rng, rng.uniform(60, 220))
            ImageDraw.Draw(image).rectangle((left, top, right - 1, bottom - 1), outline=frame)
    return np.asarray(image)


def screens(count: int, held_out: bool = False) -> list[np.ndarray]:
    """Those for training have even seeds, and those held out have odd ones."""
    return list(map(screen, itertools.islice(itertools.count(int(held_out), 2), count)))
