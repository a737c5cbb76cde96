"""Argoverse 2's `log_map_archive_*.json`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from castnet_ros.formats.maps.geojson import from_geojson, points
from castnet_ros.formats.text import malformed, read_json
from castnet_ros.scene.geometry import Array, dot
from castnet_ros.scene.road_map import Lane, RoadMap, centre_and_width, outline


def _line(vertices: list[dict[str, float]]) -> Array:
    return points([[vertex["x"], vertex["y"]] for vertex in vertices])


def _road_map(document: dict[str, Any]) -> RoadMap:
    road_map = RoadMap()
    road_map.drivable.extend([_line(area["area_boundary"])] for area in document["drivable_areas"].values())
    for crossing in document.get("pedestrian_crossings", {}).values():
        road_map.crosswalks.append(outline(_line(crossing["edge1"]), _line(crossing["edge2"])))
    segments = {str(segment["id"]): segment for segment in document["lane_segments"].values()}
    borders = {name: (_line(s["left_lane_boundary"]), _line(s["right_lane_boundary"])) for name, s in segments.items()}
    ways = {name: left[-1] - left[0] for name, (left, _) in borders.items()}
    for name, segment in segments.items():
        centre, width_m = centre_and_width(*borders[name])
        beside: list[str | None] = []
        for side, border in zip(("left", "right"), borders[name], strict=True):
            other, mark = str(segment.get(f"{side}_neighbor_id")), segment.get(f"{side}_lane_mark_type", "NONE")
            beside.append(other if other in ways and dot(ways[other], ways[name]) > 0 else None)
            if "YELLOW" in mark or (other in ways and beside[-1] is None and not segment.get("is_intersection")):
                road_map.road_dividers.append(border)
            elif beside[-1] and mark != "NONE":
                road_map.lane_dividers.append(border)
        centre = _line(segment["centerline"]) if "centerline" in segment else centre
        left, right = (segment.get(f"{side}_lane_mark_type", "") for side in ("left", "right"))
        solid = ["SOLID" in mark and "DASH" not in mark for mark in (left, right)]
        successors = tuple(map(str, segment["successors"]))
        road_map.lanes.append(Lane(name, centre, width_m, successors, beside[0], beside[1], solid[0], solid[1]))
    return road_map


def read_json_map(path: Path) -> RoadMap:
    """Read a `.json` map, which is Argoverse 2's or else GeoJSON."""
    document = read_json(path)
    if not isinstance(document, dict) or "lane_segments" not in document:
        return from_geojson(document, path)
    with malformed(path, "Argoverse 2 map"):
        return _road_map(document)
