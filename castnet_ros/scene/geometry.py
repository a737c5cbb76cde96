"""Planar geometry on arrays. Angles are radians, anticlockwise from +x."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def wrap(angle: Array) -> Array:
    """Bring angles into [-pi, pi)."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def norm(vectors: Array) -> Array:
    """Lengths of (..., 2) vectors."""
    return np.sqrt(vectors[..., 0] ** 2 + vectors[..., 1] ** 2)


def bearing(vectors: Array) -> Array:
    """Directions of (..., 2) vectors."""
    return np.arctan2(vectors[..., 1], vectors[..., 0])


def unit(angle: Array) -> Array:
    """Unit vectors (..., 2) that point along the angles."""
    return np.stack([np.cos(angle), np.sin(angle)], axis=-1)


def dot(a: Array, b: Array) -> Array:
    """Dot products of (..., 2) vectors."""
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1]


def cross(a: Array, b: Array) -> Array:
    """Cross products of (..., 2) vectors: positive where b lies to the left of a."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _leading(values: Array, ndim: int) -> Array:
    return np.reshape(values, np.shape(values) + (1,) * (ndim - np.ndim(values)))


def rotate(vectors: Array, angle: Array) -> Array:
    """Turn (N, ..., 2) vectors by (N,) angles. `angle` may cover more leading axes."""
    angle = _leading(angle, vectors.ndim - 1)
    cos, sin = np.cos(angle), np.sin(angle)
    x, y = vectors[..., 0], vectors[..., 1]
    return np.stack([cos * x - sin * y, sin * x + cos * y], axis=-1)


def rotate_covariance(covariance: Array, angle: Array) -> Array:
    """Turn (N, ..., 3) covariances, stored as xx, xy, yy, by (N,) angles."""
    xx, xy, yy = covariance[..., 0], covariance[..., 1], covariance[..., 2]
    twice = 2 * _leading(angle, xx.ndim)
    cos, sin = np.cos(twice), np.sin(twice)
    mean, half = (xx + yy) / 2, (xx - yy) / 2
    turned = half * cos - xy * sin
    return np.stack([mean + turned, half * sin + xy * cos, mean - turned], axis=-1)


def _spread(origin: Array, ndim: int) -> Array:
    return origin.reshape((len(origin),) + (1,) * (ndim - 2) + (2,))


def to_local(points: Array, origin: Array, angle: Array) -> Array:
    """Express (N, ..., 2) points in N frames with (N, 2) origins and (N,) x-axes."""
    return rotate(points - _spread(origin, points.ndim), -angle)


def to_world(points: Array, origin: Array, angle: Array) -> Array:
    """The inverse of `to_local`. The result is float64 whatever `points` is."""
    return rotate(points.astype(np.float64), angle) + _spread(origin, points.ndim)


def arc_length(line: Array) -> Array:
    """Distance (P,) along a (P, 2) polyline at each of its points."""
    return np.concatenate([[0.0], np.cumsum(norm(np.diff(line, axis=0)))])


def along(line: Array, distances_m: Array) -> Array:
    """Points at the given distances along a (P, 2) polyline, clamped to its ends."""
    arc = arc_length(line)
    return np.stack([np.interp(distances_m, arc, line[:, axis]) for axis in (0, 1)], axis=-1)


def resample(line: Array, count: int) -> Array:
    """`count` evenly spaced points from a polyline's start to its end."""
    return along(line, np.linspace(0.0, arc_length(line)[-1], count))


def shift_left(line: Array, offset_m: float) -> Array:
    """A (P, 2) polyline moved sideways: to its left for a positive offset."""
    return line + offset_m * unit(bearing(np.gradient(line, axis=0)) + np.pi / 2)


def box_corners(xy: Array, yaw: Array, size: Array) -> Array:
    """Corners (N, 4, 2) of boxes with (N, 2) centres and (N, 2) length and width."""
    signs = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) / 2
    return to_world(signs * size[:, None], xy, yaw)
