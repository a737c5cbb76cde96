"""Line plots as inline SVG."""

from __future__ import annotations

import math
from html import escape

_WIDTH, _HEIGHT, _LEFT, _BOTTOM, _TOP, _RIGHT = 480, 280, 46, 40, 12, 14


def _tick(top: float) -> float:
    """A round step that gives at most six ticks."""
    unit = 10 ** math.floor(math.log10(top / 5))
    return float(next(unit * factor for factor in (1, 2, 5, 10) if top / (unit * factor) <= 6))


def line_plot(title: str, x_label: str, series: dict[str, list[tuple[float, float]]]) -> str:
    """A figure with a line through each series of points, and a legend."""
    widest, highest = (max(0.01, *(point[axis] for own in series.values() for point in own)) for axis in (0, 1))
    step = _tick(highest)
    ticks = [number * step for number in range(math.ceil(highest / step) + 1)]

    def place(x: float, y: float) -> tuple[float, float]:
        return round(_LEFT + x / widest * (_WIDTH - _LEFT - _RIGHT), 1), round(
            _HEIGHT - _BOTTOM - y / ticks[-1] * (_HEIGHT - _BOTTOM - _TOP), 1
        )

    parts = []
    for tick in ticks:
        y = place(0, tick)[1]
        parts.append(f'<line class="grid" x1="{_LEFT}" x2="{_WIDTH - _RIGHT}" y1="{y}" y2="{y}"/>')
        parts.append(f'<text x="{_LEFT - 6}" y="{y + 4}" text-anchor="end">{tick:g}</text>')
    for x in (number * _tick(widest) for number in range(int(widest / _tick(widest) + 1e-6) + 1)):
        parts.append(f'<text x="{place(x, 0)[0]}" y="{_HEIGHT - _BOTTOM + 16}" text-anchor="middle">{x:g}</text>')
    parts.append(f'<text x="{(_WIDTH + _LEFT) / 2}" y="{_HEIGHT - 4}" text-anchor="middle">{escape(x_label)}</text>')
    for number, own in reversed(list(enumerate(series.values()))):
        points = " ".join("{},{}".format(*place(x, y)) for x, y in own)
        parts.append(f'<polyline class="series s{number}" points="{points}"/>')
    legend = "".join(f'<span class="key s{number}">{escape(name)}</span>' for number, name in enumerate(series))
    return (
        f"<figure><figcaption>{escape(title)}</figcaption>"
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(title)}">{"".join(parts)}</svg>'
        f'<div class="legend">{legend}</div></figure>'
    )
