"""A picture from the front camera."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from castnet_ros.scene.geometry import Array


@dataclass(frozen=True)
class CameraImage:
    """A picture on the frames' clock. Most are never looked at, so decoding waits for `rgb()`."""

    time_s: float
    rgb: Callable[[], Array]  # gives (rows, columns, 3) uint8
