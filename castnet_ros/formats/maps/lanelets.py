"""Lanelet2's primitives, whichever file they came from, and the road map that they make."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np
import shapely

from castnet_ros.formats.maps.geojson import points
from castnet_ros.scene.geometry import Array, norm
from castnet_ros.scene.road_map import Lane, RoadMap, centre_and_width, outline

Tags = dict[str, str]

_LANES = {"road", "highway", "play_street", "bus_lane", "emergency_lane", "bicycle_lane", "bikelane", "exit"}
_PAVED = {
    "road_shoulder",
    "parking",
    "parking_lot",
    "parking_space",
    "intersection_area",
    "hatched_road_markings",
    "freespace",
}


@dataclass(frozen=True, eq=False)
class Line:
    """A line string (P, 2). `inverted` says that it runs against the way it is stored."""

    id: int
    xy: Array
    tags: Tags
    inverted: bool = False

    def invert(self) -> Line:
        """The same line from its other end."""
        return replace(self, xy=self.xy[::-1], inverted=not self.inverted)


@dataclass(frozen=True, eq=False)
class Lanelet:
    """A piece of lane between two borders that run in the driving direction."""

    id: str
    tags: Tags
    left: Line
    right: Line
    centre: Line | None = None

    def invert(self) -> Lanelet:
        """The same piece, for traffic from its other end."""
        centre = self.centre.invert() if self.centre else None
        return Lanelet(f"{self.id}_back", self.tags, self.right.invert(), self.left.invert(), centre)


@dataclass
class LaneletMap:
    """Lanelets, and areas or polygons as their tags and the lines around them."""

    lanelets: list[Lanelet] = field(default_factory=list)
    areas: list[tuple[Tags, list[Line]]] = field(default_factory=list)


def _rings(lines: list[Line]) -> list[Array]:
    if len(lines) == 1:
        return [points(lines[0].xy)] if len(lines[0].xy) > 2 else []
    joined = shapely.polygonize([shapely.LineString(points(line.xy)) for line in lines if len(line.xy) > 1])
    return [np.array(part.exterior.coords) for part in joined.geoms]


def _lane(lanelet: Lanelet, users: dict[tuple[int, bool, str], str]) -> Lane:
    centre, width_m = centre_and_width(lanelet.left.xy, lanelet.right.xy)
    if lanelet.centre is not None and len(drawn := lanelet.centre.xy) > 1:
        centre = points(drawn if norm(drawn[0] - centre[0]) <= norm(drawn[-1] - centre[0]) else drawn[::-1])
    left = users.get((lanelet.left.id, lanelet.left.inverted, "right"))
    return Lane(lanelet.id, centre, width_m, None, left, users.get((lanelet.right.id, lanelet.right.inverted, "left")))


def road_map_of(document: LaneletMap) -> RoadMap:
    """Lanes, paved areas, crosswalks, and as dividers the borders that two lanes share."""
    road_map, driven = RoadMap(), []
    for lanelet in document.lanelets:
        if len(lanelet.left.xy) < 2 or len(lanelet.right.xy) < 2:
            continue
        kind, area = lanelet.tags.get("subtype", "road"), outline(points(lanelet.left.xy), points(lanelet.right.xy))
        if kind in _LANES | _PAVED | {"crosswalk"}:
            (road_map.crosswalks if kind == "crosswalk" else road_map.drivable).append(area)
        if kind in _LANES:
            two_way = lanelet.tags.get("one_way", "yes").lower() in ("no", "false", "0")
            driven += [lanelet, lanelet.invert()] if two_way else [lanelet]
    for tags, lines in document.areas:
        if {tags.get("type"), tags.get("subtype")} & _PAVED:
            road_map.drivable.extend([ring] for ring in _rings(lines))

    users: dict[tuple[int, bool, str], str] = {}
    sharing: dict[int, list[Line]] = defaultdict(list)
    for lanelet in driven:
        for side, line in (("left", lanelet.left), ("right", lanelet.right)):
            users[line.id, line.inverted, side] = lanelet.id
            if not lanelet.id.endswith("_back") and line.tags.get("type") != "virtual":
                sharing[line.id].append(line)
    road_map.lanes.extend(_lane(lanelet, users) for lanelet in driven)
    for first, *others in sharing.values():
        if any(other.inverted != first.inverted for other in others):
            road_map.road_dividers.append(first.xy)
        elif (first.id, first.inverted, "left") in users and (first.id, first.inverted, "right") in users and others:
            road_map.lane_dividers.append(first.xy)
    return road_map
