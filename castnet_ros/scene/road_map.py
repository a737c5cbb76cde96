"""A road map as plain data, in the metres of the tracks' fixed frame."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from castnet_ros.scene.geometry import Array, arc_length, norm, resample, rotate

DEFAULT_LANE_WIDTH_M = 3.5

Polygon = list[Array]  # the outer ring, then any holes; each (P, 2)


@dataclass(frozen=True, eq=False)
class Lane:
    """A centre line (P, 2) in the driving direction. Successors that are None come from geometry."""

    id: str
    centre: Array
    width_m: float = DEFAULT_LANE_WIDTH_M
    successors: tuple[str, ...] | None = None
    left: str | None = None
    right: str | None = None
    solid_left: bool = False  # the border may not be crossed from this lane
    solid_right: bool = False
    heights: Array | None = None  # (P,) m


@dataclass(frozen=True, eq=False)
class StopLine:
    """Where one lane's traffic waits for a light. The line (2, 2) runs from that lane's left border to its right."""

    signal: int  # the id of the group of lights
    line: Array


@dataclass(frozen=True, eq=False)
class MapImage:
    """Boolean masks (rows, columns) whose row 0, column 0 has its lower-left corner at `origin`."""

    origin: tuple[float, float]
    yaw: float
    resolution_m: float
    drivable: Array
    road_dividers: Array | None = None
    lane_dividers: Array | None = None

    def corners(self) -> Array:
        """The image's corners (4, 2) in the map."""
        size_m = np.array(self.drivable.shape[::-1]) * self.resolution_m
        return rotate(np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * size_m, np.array(self.yaw)) + self.origin


@dataclass(frozen=True, eq=False)
class RoadMap:
    """Whatever is known of the road. Every part may be empty. Lanes count as drivable."""

    lanes: list[Lane] = field(default_factory=list)
    drivable: list[Polygon] = field(default_factory=list)
    crosswalks: list[Polygon] = field(default_factory=list)
    road_dividers: list[Array] = field(default_factory=list)
    lane_dividers: list[Array] = field(default_factory=list)
    image: MapImage | None = None
    stop_lines: list[StopLine] = field(default_factory=list)

    def moved(self, move: Callable[[Array], Array]) -> RoadMap:
        """The map with all its (..., 2) points moved. Of an image, the origin alone moves."""
        return RoadMap(
            [replace(lane, centre=move(lane.centre)) for lane in self.lanes],
            [list(map(move, area)) for area in self.drivable],
            [list(map(move, area)) for area in self.crosswalks],
            list(map(move, self.road_dividers)),
            list(map(move, self.lane_dividers)),
            self.image and replace(self.image, origin=tuple(move(np.array(self.image.origin)))),
            [replace(stop, line=move(stop.line)) for stop in self.stop_lines],
        )

    def bounds(self) -> Array:
        """The lower-left and upper-right corner (2, 2) of the road; infinite and inside out if there is none."""
        parts = [np.zeros((0, 2)), *(lane.centre for lane in self.lanes), *(area[0] for area in self.drivable)]
        if self.image is not None:
            parts.append(self.image.corners())
        points = np.concatenate(parts)
        return np.stack([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])


def centre_and_width(left: Array, right: Array) -> tuple[Array, float]:
    """The centre line and the median width between two borders that run the same way."""
    longest_m = max(arc_length(left)[-1], arc_length(right)[-1])
    count = int(np.clip(longest_m / 1.5, 2, 2000)) + 1
    left, right = resample(left, count), resample(right, count)
    return (left + right) / 2, float(np.median(norm(left - right)))


def outline(left: Array, right: Array) -> Polygon:
    """The area between two borders that run the same way."""
    return [np.concatenate([left, right[::-1]])]
