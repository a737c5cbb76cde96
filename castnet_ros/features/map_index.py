"""A road map, prepared for look-ups."""

from __future__ import annotations

from functools import lru_cache

from castnet_ros.features.lane_graph import LaneGraph
from castnet_ros.features.map_tiles import MapTiles
from castnet_ros.scene.road_map import RoadMap


class MapIndex:
    """The lanes and the raster tiles of one map. An empty map gives an index that finds nothing."""

    def __init__(self, road_map: RoadMap, tile_capacity: int = 48) -> None:
        self.road_map = road_map
        self.lanes = LaneGraph(road_map.lanes)
        self.tiles = MapTiles(road_map, tile_capacity)


NO_MAP = MapIndex(RoadMap())


@lru_cache(maxsize=1)
def index_of(road_map: RoadMap, tile_capacity: int = 48) -> MapIndex:
    """Index a map, once for all the consecutive recordings that share it."""
    return MapIndex(road_map, tile_capacity)
