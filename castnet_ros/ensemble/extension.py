"""Paths as Autoware's planners read them: from the present, with headings, and on past our 6 s."""

from __future__ import annotations

import numpy as np

from castnet_ros.features.map_index import MapIndex
from castnet_ros.scene.frame import ObjectClass
from castnet_ros.scene.geometry import Array, bearing, norm
from castnet_ros.scene.kinematics import headings_along
from castnet_ros.scene.prediction import Prediction
from castnet_ros.scene.scene import MOVING_MPS, STEP_S

_IN_LANE_M = 2.0


def _onward(prediction: Prediction, index: MapIndex, steps: int) -> Array:
    """Further points (N, K, steps, 2) at each path's last speed: along the lane it ends in, or else straight."""
    end, step = prediction.xy[:, :, -1], prediction.xy[:, :, -1] - prediction.xy[:, :, -2]
    ahead = np.arange(steps + 1)
    points = end[:, :, None] + step[:, :, None] * ahead[1:, None]
    scene = prediction.scene
    drives = (norm(step) > MOVING_MPS * STEP_S) & ((scene.object_class != ObjectClass.PEDESTRIAN) & ~scene.reversing)[
        :, None
    ]
    routes = index.lanes.routes(end[drives], bearing(step[drives]), norm(step[drives])[:, None] * ahead, count=1)
    in_lane = routes.valid[:, 0] & (np.abs(routes.offset_m[:, 0]) < _IN_LANE_M)
    along = routes.xy[:, 0, 1:] - routes.xy[:, 0, :1] + end[drives][:, None]
    points[drives] = np.where(in_lane[:, None, None], along, points[drives])
    return points


def poses_of(prediction: Prediction, index: MapIndex, horizon_s: float) -> tuple[Array, Array]:
    """Positions (N, K, P, 2) and headings (N, K, P), 0.5 s apart from now until the horizon at least."""
    scene, steps = prediction.scene, int(np.ceil(horizon_s / STEP_S - 1e-9)) - prediction.xy.shape[2]
    start = np.broadcast_to(scene.xy[:, None, None], (*prediction.xy.shape[:2], 1, 2))
    xy = np.concatenate([start, prediction.xy, _onward(prediction, index, steps)], axis=2)
    return xy, headings_along(xy, scene.yaw, scene.reversing)
