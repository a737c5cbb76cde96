"""Finds the paths that would take a vehicle off the road."""

from __future__ import annotations

import numpy as np

from castnet_ros.features.map_tiles import CROP_BEHIND_M, CROP_CELL_M, CROP_SHAPE, DRIVABLE, EDGE_RAMP_M
from castnet_ros.scene.frame import is_motor_vehicle
from castnet_ros.scene.geometry import Array, norm

_ON_ROAD_M = 0.3  # this far inside the edge, a vehicle counts as on the road
_OFF_ROAD_M = 1.5  # and this far outside it, a path has left it


def _inside_m(xy: Array, raster: Array) -> tuple[Array, Array]:
    """How far (N, M, T) points lie inside the road, and whether the object's crop holds them."""
    rows, columns = CROP_SHAPE
    row, column = (xy[..., 0] + CROP_BEHIND_M) / CROP_CELL_M, xy[..., 1] / CROP_CELL_M + columns / 2
    shown = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
    cells = (np.where(shown, each, 0).astype(np.int64) for each in (row, column))
    values = raster[..., DRIVABLE][(np.arange(len(xy))[:, None, None], *cells)]
    return (values / 127.5 - 1) * EDGE_RAMP_M, shown


def leaves_road(xy: Array, features: dict[str, Array], mapped: Array | bool = True) -> Array:
    """Mask (N, M) of the paths (N, M, 12, 2) that take a motor vehicle from the road to beside it.

    The map cannot judge a point outside it (where `mapped` is false), nor one past a lane's dead
    end, which is where most maps stop. If every path of an object leaves the road, none is marked.
    """
    inside_m, shown = _inside_m(xy, features["raster"])
    here_m = _inside_m(np.zeros((len(xy), 1, 1, 2)), features["raster"])[0][:, 0]
    routes = features["routes"]
    ended = (routes[..., 1:, 2] == 0) & (routes[..., :-1, 2] > 0)
    dead_end_m = np.where(ended, norm(routes[..., :-1, :2]), np.inf).min(axis=(1, 2))
    judged = shown & mapped & (norm(xy) < dead_end_m[:, None, None])
    off: Array = (judged & (inside_m < -_OFF_ROAD_M)).any(axis=2)
    off &= is_motor_vehicle(features["attributes"][:, :1]) & (here_m > _ON_ROAD_M)
    return off & ~off.all(axis=1, keepdims=True)
