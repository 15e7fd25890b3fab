"""Log-log plots as a picture, drawn without Qt."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from napari_variational._types import Array

Curves = Mapping[str, tuple[Array, Array]]

# Legible on white and on napari's dark theme.
_COLOURS = (
    *("#2a8fe0", "#f08c1a", "#3aa655", "#e5534b", "#a371f7", "#17b5c4"),
    *("#e066b3", "#a8a81e", "#a9745b", "#8a939e", "#5865f2", "#7cc242"),
)
_SIDE, _MARGIN, _LEGEND, _LINE = 1200, 170, 560, 46  # pixels, before the picture is halved


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def draw_chart(plots: Mapping[str, Curves], title: str) -> Image.Image:
    """One plot for each label of the x axis, and a legend. Curves end in their number."""
    names = list(next(iter(plots.values())))
    right = len(plots) * (_SIDE + _MARGIN)
    height = max(_SIDE, _LINE * len(names) + _MARGIN)
    picture = Image.new("RGB", (right + _LEGEND, height), "white")
    pen = ImageDraw.Draw(picture)
    pen.font = ImageFont.load_default(32)
    for index, (label, curves) in enumerate(plots.items()):
        left = _MARGIN + index * (_SIDE + _MARGIN)
        box = (left, _MARGIN // 2, left + _SIDE, _SIDE - _MARGIN)
        _draw_plot(pen, box, curves)
        pen.text((left, box[1] - 20), title, "black", anchor="ls")
        pen.text((left + _SIDE / 2, box[3] + 80), label, "black", anchor="mt")
    for index, name in enumerate(names):
        place = (right + 80, _MARGIN // 2 + _LINE * index)
        pen.text(place, f"{index + 1}  {name}", colour(index))
    return picture.reduce(2)


def _decades(values: list[Array]) -> range:
    logs = np.log10(np.concatenate([[], *values]))
    low, high = (math.floor(logs.min()), math.ceil(logs.max())) if logs.size else (0, 1)
    return range(low, max(high, low + 1) + 1)


def _draw_plot(pen: Any, box: tuple[int, int, int, int], curves: Curves) -> None:
    left, top, right, bottom = box
    across, up = (_decades([curve[axis] for curve in curves.values()]) for axis in (0, 1))
    columns, rows = np.linspace(left, right, len(across)), np.linspace(bottom, top, len(up))
    for decade, x in zip(across, columns, strict=True):
        pen.line((x, top, x, bottom), "#dddddd", 2)
        pen.text((x, bottom + 16), f"1e{decade}", "black", anchor="mt")
    for decade, y in zip(up, rows, strict=True):
        pen.line((left, y, right, y), "#dddddd", 2)
        pen.text((left - 16, y), f"1e{decade}", "black", anchor="rm")
    pen.rectangle(box, outline="black", width=2)
    for index, (xs, ys) in enumerate(curves.values()):
        if xs.size:
            places = np.interp(np.log10(xs), across, columns), np.interp(np.log10(ys), up, rows)
            points = list(zip(*places, strict=True))
            pen.line(points, colour(index), 4)
            pen.circle(points[-1], 7, colour(index))
            pen.text(points[-1], f"  {index + 1}", colour(index), anchor="lm")
