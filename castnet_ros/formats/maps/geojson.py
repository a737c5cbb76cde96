"""GeoJSON maps in local metres, whose features carry a `kind`."""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from castnet_ros.formats.text import malformed, read_json
from castnet_ros.scene.frame import MAX_COORDINATE_M
from castnet_ros.scene.geometry import Array
from castnet_ros.scene.road_map import DEFAULT_LANE_WIDTH_M, Lane, RoadMap, StopLine

_LONGEST_M = 1e6
_AREAS = {"drivable": "drivable", "crosswalk": "crosswalks"}
_LINES = {"road_divider": "road_dividers", "lane_divider": "lane_dividers"}


def points(coordinates: Any) -> Array:
    """A checked (P, 2) array from at least two points; any height is dropped."""
    array = np.asarray(coordinates, np.float64)
    if array.ndim != 2 or array.shape[0] < 2 or array.shape[1] < 2:
        raise ValueError("a line needs two or more points, each with x and y")
    if not (np.abs(array[:, :2]) < MAX_COORDINATE_M).all():
        raise ValueError("a coordinate is not a finite number of metres")
    if np.abs(array[1:, :2] - array[:-1, :2]).sum() > _LONGEST_M:
        raise ValueError(f"a line is longer than {_LONGEST_M / 1000:g} km")
    return array[:, :2]


def _parts(geometry: dict[str, Any], shape: str) -> list[Any]:
    if geometry["type"] not in (shape, "Multi" + shape):
        raise ValueError(f"its geometry must be a {shape}, not a {geometry['type']}")
    return [geometry["coordinates"]] if geometry["type"] == shape else list(geometry["coordinates"])


def _lane(name: str, line: Any, properties: dict[str, Any]) -> Lane:
    width_m = float(properties.get("width", DEFAULT_LANE_WIDTH_M))
    if not 0 < width_m < 100:
        raise ValueError(f"its width of {width_m} m is not between 0 and 100")
    successors = properties.get("successors")
    if successors is not None:
        successors = tuple(map(str, successors if isinstance(successors, list) else [successors]))
    left, right = (str(properties[side]) if side in properties else None for side in ("left", "right"))
    solid = [str(properties.get(f"solid_{side}")).strip().lower() in ("true", "yes", "1") for side in ("left", "right")]
    centre, heights = points(line), np.asarray(line, np.float64)[:, 2:3].ravel()
    lane = Lane(str(properties.get("id", name)), centre, width_m, successors, left, right, solid[0], solid[1])
    return replace(lane, heights=heights) if heights.any() and np.isfinite(heights).all() else lane


def from_geojson(document: Any, source: object) -> RoadMap:
    """Build a map from parsed GeoJSON. Features of other kinds are passed over."""
    road_map, known = RoadMap(), 0
    with malformed(source, "GeoJSON map"):
        features = list(document["features"])
    for number, feature in enumerate(features, 1):
        with malformed(f"{source}, feature {number}", "map feature"):
            given = feature.get("properties") or {}
            properties = {key.strip().lower(): value for key, value in given.items() if value is not None}
            kind, geometry = str(properties.get("kind")).strip().lower(), feature["geometry"]
            if kind == "lane":
                for line in _parts(geometry, "LineString"):
                    road_map.lanes.append(_lane(f"feature {number}", line, properties))
            elif kind == "stop_line":
                for line in _parts(geometry, "LineString"):
                    road_map.stop_lines.append(StopLine(int(properties["signal"]), points(line)[[0, -1]]))
            elif kind in _AREAS:
                areas = [[points(ring) for ring in rings] for rings in _parts(geometry, "Polygon") if rings]
                getattr(road_map, _AREAS[kind]).extend(areas)
            elif kind in _LINES:
                getattr(road_map, _LINES[kind]).extend(map(points, _parts(geometry, "LineString")))
            else:
                continue
            known += 1
    with malformed(source, "GeoJSON map"):
        if features and not known:
            raise ValueError(f"no feature has a `kind` among {', '.join(['lane', *_AREAS, *_LINES])}")
    return road_map


def read_geojson(path: Path) -> RoadMap:
    """Read a `.geojson` map."""
    return from_geojson(read_json(path), path)


def to_geojson(road_map: RoadMap) -> str:
    """The vector parts of a map as GeoJSON text. Coordinates keep every digit."""

    def feature(shape: str, coordinates: Any, **properties: Any) -> dict[str, Any]:
        given = {key: value for key, value in properties.items() if value is not None}
        return {"type": "Feature", "properties": given, "geometry": {"type": shape, "coordinates": coordinates}}

    features = [
        feature(
            "LineString",
            (lane.centre if lane.heights is None else np.column_stack([lane.centre, lane.heights])).tolist(),
            kind="lane",
            id=lane.id,
            width=lane.width_m,
            successors=lane.successors,
            left=lane.left,
            right=lane.right,
            solid_left=lane.solid_left or None,
            solid_right=lane.solid_right or None,
        )
        for lane in road_map.lanes
    ]
    for kind, name in _AREAS.items():
        for area in getattr(road_map, name):
            features.append(feature("Polygon", [[*r.tolist(), r[0].tolist()] for r in area], kind=kind))
    for kind, name in _LINES.items():
        features += [feature("LineString", line.tolist(), kind=kind) for line in getattr(road_map, name)]
    features += [feature("LineString", s.line.tolist(), kind="stop_line", signal=s.signal) for s in road_map.stop_lines]
    return json.dumps({"type": "FeatureCollection", "features": features}, separators=(",", ":"))
