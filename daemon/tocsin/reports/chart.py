"""A chart in SVG. Its drawing stretches with the page, and its text does not."""

import base64
import re
import struct
import zlib
from html import escape

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tocsin.reports.axes import Axis
from tocsin.reports.page import theme

_SIZE = 2000  # the drawing's units on each side: fine enough to round coordinates to whole numbers
_SHADES = (1, 55, 127, 128, 190, 255)  # the shade at which each of the theme's colours lies


class Chart:
    """Collects shapes, given in the units of its axes. `str` gives the chart as HTML.

    Every `style` is a CSS class. A chart of the style "lane" is stacked above another, and so has
    no labels on its x axis.
    """

    def __init__(self, title: str, x: Axis, y: Axis, height: int = 200, style: str = "") -> None:
        self.x, self.y, self._title, self._height, self._style = x, y, title, height, style
        self._shapes: list[str] = []
        self._texts: list[str] = []

    def line(self, xs: ArrayLike, ys: ArrayLike, style: str = "signal") -> None:
        """Draw a line through the points, with a break at each NaN."""
        steps, drawing = [], False
        for x, y in self._points(xs, ys):
            if known := x == x and y == y:
                steps.append(f"L{x:.0f} {y:.0f}" if drawing else f"M{x:.0f} {y:.0f}h0")
            drawing = known
        self._path("".join(steps), style)

    def dots(self, xs: ArrayLike, ys: ArrayLike, style: str = "dots") -> None:
        self._path("".join(f"M{x:.0f} {y:.0f}h0" for x, y in self._points(xs, ys)), style)

    def box(self, xs: tuple[float, float], ys: tuple[float, float] | None, style: str) -> None:
        """Draw a rectangle, over the whole height if `ys` is None."""
        (left, bottom), (right, top) = self._points(xs, ys or (self.y.low, self.y.high))
        self._path(f"M{left:.0f} {bottom:.0f}H{right:.0f}V{top:.0f}H{left:.0f}z", style)

    def level(self, y: float, text: str, style: str = "limit") -> None:
        """Draw a labelled horizontal line across the chart."""
        self.line([self.x.low, self.x.high], [y, y], style)
        self.note(self.x.low, y, text, "alarm" if style == "limit" else "ink")

    def note(
        self, x: float, y: float, text: str, style: str = "ink", anchor: str = "start"
    ) -> None:
        """Write text just above a point."""
        place = f'x="{100 * self.x.share(x)[0]:.2f}%" y="{100 - 100 * self.y.share(y)[0]:.2f}%"'
        nudge = f'dx="{ {"start": 4, "middle": 0, "end": -4}[anchor] }" dy="-8"'
        self._texts.append(
            f'<text {place} {nudge} text-anchor="{anchor}" class="{style}">{escape(text)}</text>'
        )

    def picture(self, shades: NDArray[np.uint8], xs: tuple[float, float]) -> None:
        """Draw `[row, column]` shades over the whole height, with the first row at the top."""
        (left, _), (right, _) = self._points(xs, (0, 0))
        size = (
            f'x="{left:.1f}" width="{right - left:.1f}" height="{_SIZE}" preserveAspectRatio="none"'
        )
        self._shapes.append(f'<image {size} href="data:image/png;base64,{_png(shades)}"/>')

    def __str__(self) -> str:
        marks = []
        for rank, (place, text) in enumerate(self.x.ticks.items()):
            x, minor = (
                f"{100 * self.x.share(place)[0]:.2f}%",
                ' class="minor"' if rank % 2 and len(self.x.ticks) > 5 else "",
            )
            marks.append(f'<line class="grid" x1="{x}" x2="{x}" y2="100%"/>')
            if self._style != "lane":
                marks.append(
                    f'<text x="{x}" y="100%" dy="13"'
                    f' text-anchor="middle"{minor}>{escape(text)}</text>'
                )
        for place, text in self.y.ticks.items():
            y = f"{100 - 100 * self.y.share(place)[0]:.2f}%"
            marks.append(f'<line class="grid" y1="{y}" y2="{y}" x2="100%"/>')
            marks.append(f'<text y="{y}" dx="-6" text-anchor="end">{escape(text)}</text>')
        drawing = (
            f'<svg viewBox="0 0 {_SIZE} {_SIZE}"'
            f' preserveAspectRatio="none">{"".join(self._shapes)}</svg>'
        )
        return (
            f'<div class="chart {self._style}"><svg height="{self._height}" role="img" '
            f'aria-label="{escape(self._title)}">{"".join(marks)}{drawing}{"".join(self._texts)}</svg></div>\n'
        )

    def _points(self, xs: ArrayLike, ys: ArrayLike) -> list[tuple[float, float]]:
        """Convert to the drawing's coordinates, in which y runs downwards."""
        return list(
            zip(
                (_SIZE * self.x.share(xs)).tolist(),
                (_SIZE * (1 - self.y.share(ys))).tolist(),
                strict=True,
            )
        )

    def _path(self, steps: str, style: str) -> None:
        self._shapes.append(f'<path class="{style}" d="{steps}"/>')


def _png(shades: NDArray[np.uint8]) -> str:
    """Encode the shades as a PNG with a palette, in base64.

    The colours are the console's. They fade to transparent where it is quiet, to suit any theme.
    """
    light = re.findall(r"--shades: ([^;]+)", theme())[0].split()
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in light])
    stops[:2], stops[-1] = stops[2], stops[-2]
    levels = np.arange(256)
    colours = np.column_stack([np.interp(levels, _SHADES, part) for part in stops.T])
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", shades.shape[1], len(shades), 8, 3, 0, 0, 0),
        b"PLTE": colours.astype(np.uint8).tobytes(),
        b"tRNS": np.interp(levels, _SHADES[:3], (0, 35, 255)).astype(np.uint8).tobytes(),
        b"IDAT": zlib.compress(np.pad(shades, ((0, 0), (1, 0))).tobytes()),
        b"IEND": b"",
    }
    parts = (
        struct.pack(">I", len(c)) + k + c + struct.pack(">I", zlib.crc32(k + c))
        for k, c in chunks.items()
    )
    return base64.b64encode(b"\x89PNG\r\n\x1a\n" + b"".join(parts)).decode()
