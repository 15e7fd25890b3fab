"""Convergence plots on logarithmic axes, laid out once and written as SVG or PNG."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import escape

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from napari_variational._types import Array

Curves = Mapping[str, tuple[Array, Array]]

# Legible on white and on napari's dark theme.
_COLOURS = (
    *("#2a8fe0", "#f08c1a", "#3aa655", "#e5534b", "#a371f7", "#17b5c4"),
    *("#e066b3", "#a8a81e", "#a9745b", "#8a939e", "#5865f2", "#7cc242"),
)
_POWERS = {"O(1/N)": 1, "O(1/N²)": 2}  # of the guides
DASHES = {"O(1/N)": (9, 6), "O(1/N²)": (2, 4)}
_WIDTH, _HEIGHT, _MARGIN, _LEGEND, _LINE, _FONT = 580, 470, 85, 280, 23, 16  # pixels
_MOST_POINTS = 300


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def logarithms(curves: Curves) -> dict[str, Array]:
    """Each curve as decades ``(2, points)``, with no more points than a plot can show."""
    thinned = {}
    for name, (x, y) in curves.items():
        kept = np.unique(np.geomspace(1, max(x.size, 1), _MOST_POINTS).round().astype(int)) - 1
        thinned[name] = np.log10([x, y])[:, kept[: x.size]]
    return thinned


def guides(points: Array) -> dict[str, Array]:
    """The ends of the lines of the two rates, in decades, for a plot of these ``points``.

    Only their slopes have a meaning. They end together at the last iteration, so that they lie
    beside the ends of the curves, where the rates show.
    """
    if not points.size or np.ptp(points, axis=1).min() == 0:
        return {}
    (left, bottom), (right, top) = points.min(axis=1), points.max(axis=1)
    starts = {name: max(left, right - (top - bottom) / power) for name, power in _POWERS.items()}
    return {
        name: np.array([[start, right], [bottom + _POWERS[name] * (right - start), bottom]])
        for name, start in starts.items()
    }


class _Line(NamedTuple):
    points: list[tuple[float, float]]  # one alone is a dot
    colour: str
    width: float = 1
    dashes: tuple[int, ...] = ()


class _Text(NamedTuple):
    x: float
    y: float  # of the baseline
    text: str
    anchor: str = "start"
    colour: str = "black"


class Chart:
    """One plot for each label of the x axis, and a legend. Curves end in their number."""

    def __init__(self, plots: Mapping[str, Curves], title: str) -> None:
        names = list(next(iter(plots.values())))
        self._marks: list[_Line | _Text] = []
        for index, (label, curves) in enumerate(plots.items()):
            self._marks += _plot(_MARGIN + index * (_WIDTH + _MARGIN), curves, label, title)
        keys = [(f"{i + 1}  {name}", _Line([], colour(i), 2)) for i, name in enumerate(names)]
        keys += [(name, _Line([], "black", 1, dashes)) for name, dashes in DASHES.items()]
        left = len(plots) * (_WIDTH + _MARGIN) + 40
        for row, (text, line) in enumerate(keys):
            y = _MARGIN / 2 + _LINE * (row + 0.5)
            self._marks.append(line._replace(points=[(left, y), (left + 26, y)]))
            self._marks.append(_Text(left + 34, y + _FONT / 3, text))
        self.size = left + _LEGEND, max(_HEIGHT + _MARGIN // 2, _LINE * len(keys)) + _MARGIN

    def write_svg(self, path: Path) -> None:
        width, height = self.size
        lines = [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
            f'viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="{_FONT}">',
            f'<rect width="{width}" height="{height}" fill="white"/>',
            *map(_element, self._marks),
            "</svg>\n",
        ]
        path.write_text("\n".join(lines), encoding="utf-8")

    def write_png(self, path: Path) -> None:
        """Drawn at twice the size, because Pillow does not smooth lines."""
        picture = Image.new("RGB", (2 * self.size[0], 2 * self.size[1]), "white")
        pen, font = ImageDraw.Draw(picture), ImageFont.load_default(2 * _FONT)
        for mark in self._marks:
            if isinstance(mark, _Text):
                anchor = {"start": "ls", "middle": "ms", "end": "rs"}[mark.anchor]
                text = mark.text.replace("²", "^2")  # which Pillow's own font lacks
                pen.text((2 * mark.x, 2 * mark.y), text, mark.colour, font, anchor)
            elif len(mark.points) == 1:
                pen.circle([2 * at for at in mark.points[0]], 2 * mark.width, mark.colour)
            else:
                for piece in _dashed(np.array(mark.points), mark.dashes):
                    pen.line((2 * piece).ravel().tolist(), mark.colour, round(2 * mark.width))
        picture.reduce(2).save(path, "PNG")


def _plot(left: float, curves: Curves, label: str, title: str) -> Iterator[_Line | _Text]:
    right, top, bottom = left + _WIDTH, _MARGIN / 2, _MARGIN / 2 + _HEIGHT
    logs = logarithms(curves)
    every = np.hstack(list(logs.values()))
    across, up = map(_decades, every)
    columns, rows = np.linspace(left, right, len(across)), np.linspace(bottom, top, len(up))

    def placed(points: Array) -> list[tuple[float, float]]:
        xs, ys = np.interp(points[0], across, columns), np.interp(points[1], up, rows)
        return list(zip(xs, ys, strict=True))

    for decade, x in zip(across, columns, strict=True):
        yield _Line([(x, top), (x, bottom)], "#dddddd")
        yield _Text(x, bottom + _LINE, f"1e{decade}", "middle")
    for decade, y in zip(up, rows, strict=True):
        yield _Line([(left, y), (right, y)], "#dddddd")
        yield _Text(left - 8, y + _FONT / 3, f"1e{decade}", "end")
    yield _Line([(left, top), (right, top), (right, bottom), (left, bottom), (left, top)], "black")
    yield _Text(left, top - 12, title)
    yield _Text((left + right) / 2, bottom + 2.2 * _LINE, label, "middle")
    for name, ends in guides(every).items() if label == "iterations" else ():
        yield _Line(placed(ends), "black", 1, DASHES[name])
    for index, points in enumerate(map(placed, logs.values())):
        if points:
            x, y = points[-1]
            yield _Line(points, colour(index), 2)
            yield _Line([(x, y)], colour(index), 3.5)
            yield _Text(x + 7, y + _FONT / 3, str(index + 1), colour=colour(index))


def _decades(logs: Array) -> range:
    low, high = (math.floor(logs.min()), math.ceil(logs.max())) if logs.size else (0, 1)
    return range(low, max(high, low + 1) + 1)


def _dashed(points: Array, dashes: tuple[int, ...]) -> list[Array]:
    """The pieces of a line. One with dashes is straight."""
    if not dashes:
        return [points]
    length = math.dist(*points)
    starts = np.arange(0, length, sum(dashes))
    shares = np.minimum([starts, starts + dashes[0]], length).T / length
    return list(points[0] + shares[..., None] * (points[1] - points[0]))


def _element(mark: _Line | _Text) -> str:
    if isinstance(mark, _Text):
        return (
            f'<text x="{mark.x:.1f}" y="{mark.y:.1f}" text-anchor="{mark.anchor}" '
            f'fill="{mark.colour}">{escape(mark.text)}</text>'
        )
    if len(mark.points) == 1:
        ((x, y),) = mark.points
        return f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{mark.width}" fill="{mark.colour}"/>'
    points = " ".join(f"{x:.1f},{y:.1f}" for x, y in mark.points)
    dashes = ' stroke-dasharray="{} {}"'.format(*mark.dashes) if mark.dashes else ""
    return (
        f'<polyline points="{points}" fill="none" stroke="{mark.colour}" '
        f'stroke-width="{mark.width}" stroke-linejoin="round"{dashes}/>'
    )
