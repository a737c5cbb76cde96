"""A rule-based expert: follow each lane ahead at several paces, or fan out where there is no lane."""

from __future__ import annotations

import numpy as np

from castnet_ros.experts.constant_velocity import drift_covariance
from castnet_ros.experts.expert import View
from castnet_ros.features.lane_graph import ROUTES, Routes
from castnet_ros.scene.frame import ObjectClass, is_motor_vehicle
from castnet_ros.scene.geometry import Array, bearing, cross, norm, to_local, unit
from castnet_ros.scene.prediction import Modes
from castnet_ros.scene.scene import FUTURE_S, MOVING_MPS, STEP_S

# Paces: an acceleration on top of the fading present one, and how likely it is.
_ACCELERATIONS_MPS2 = np.array([0.0, -0.45, 0.45, -1.3, 1.1])
_PACE_ODDS = np.array([0.44, 0.2, 0.2, 0.09, 0.07])
_STANDING_ODDS = np.array([0.97, 0.0, 0.02, 0.0, 0.01]) + 1e-4
# Without lanes: how far the heading turns over the first 20 m, and how likely that is.
_TURNS_RAD = np.array([0.0, 0.12, -0.12, 0.9, -0.9, 0.0])
_TURN_ODDS = np.array([0.72, 0.08, 0.08, 0.06, 0.06, 1e-4])
_MIN_PATHS = 12
_LOOK_STEP_M, _LOOK_POINTS = 8.0, 13
_BLOCKING_M = 0.9  # from the centre line
_STANDSTILL_GAP_M = 1.5
_HARD_BRAKING_MPS2 = 5.0
_FADE_S = 1.5
_SECOND_AGO = -11


def _distances(view: View, on_foot: Array) -> Array:
    """How far (N, 5, 12) each object travels at each pace."""
    objects, speed = view.objects, norm(view.velocity)
    present = (speed - norm(objects.past_velocity[:, _SECOND_AGO])) * objects.valid[:, _SECOND_AGO]
    middle_s = FUTURE_S - STEP_S / 2
    trend = np.clip(present, -3, 2)[:, None] * _FADE_S * (1 - np.exp(-middle_s / _FADE_S))
    usual = (speed[:, None] + trend * ~on_foot[:, None]) * (speed > MOVING_MPS / 2)[:, None]
    paces = np.where(on_foot, 0.2, 1)[:, None, None] * _ACCELERATIONS_MPS2[:, None] * middle_s
    return np.cumsum(np.maximum(usual[:, None] + paces, 0), axis=2) * STEP_S


def _room_m(view: View) -> Array:
    """How far (N,) each vehicle can go in its lane before it is behind one that stands; infinite for a clear lane."""
    scene, objects = view.scene, view.objects
    stands = np.flatnonzero(is_motor_vehicle(scene.object_class) & (scene.speed < MOVING_MPS / 2) & (scene.age_s > 0.5))
    marks = np.broadcast_to(_LOOK_STEP_M * np.arange(_LOOK_POINTS), (len(objects), _LOOK_POINTS))
    route = view.index.lanes.routes(objects.xy, view.course, marks, count=1)
    line = to_local(route.xy[:, 0], objects.xy, view.course)
    others = to_local(np.broadcast_to(scene.xy[stands], (len(objects), len(stands), 2)), objects.xy, view.course)
    rows, number = (
        np.arange(len(objects))[:, None],
        np.clip(norm(others) // _LOOK_STEP_M, 0, _LOOK_POINTS - 2).astype(int),
    )
    aside_m = cross(line[rows, number + 1] - line[rows, number], others - line[rows, number]) / _LOOK_STEP_M
    ahead = route.valid & (np.abs(aside_m) < _BLOCKING_M) & (others[..., 0] > 2) & (norm(others) < marks[:, -1:])
    gaps_m = norm(others) - (objects.size[:, :1] + scene.size[stands, 0]) / 2 - _STANDSTILL_GAP_M
    room_m = np.where(ahead, gaps_m, np.inf).min(axis=1, initial=np.inf)
    can_stop = room_m > objects.speed**2 / (2 * _HARD_BRAKING_MPS2)  # one that cannot, means to pass
    return np.where(can_stop & is_motor_vehicle(objects.object_class), room_m, np.inf)


def _fan(view: View, distances: Array, turns: Array, on_foot: Array) -> Array:
    """Paths (N, M, 12, 2) that cover (N, M, 12) distances and turn by (N, M) angles."""
    speed, steps = norm(view.velocity), np.diff(distances, prepend=0, axis=2)
    reach_m = np.where(on_foot, 3.0, np.maximum(20, speed**2 / 3))[:, None, None]
    turned = turns[..., None] * np.minimum((distances - steps / 2) / reach_m, 1.7)
    heading = (bearing(view.velocity) * (speed > MOVING_MPS / 2))[:, None, None] + turned
    return np.cumsum(steps[..., None] * unit(heading.astype(np.float32)), axis=2)


def _route_odds(view: View, routes: Routes) -> Array:
    """How likely (N, 6) each route is, from its first three points: by offset, direction and bend."""
    speed, points = norm(view.velocity)[:, None], to_local(routes.xy[:, :, :3], view.objects.xy, view.course)
    askew, bend = (bearing(points[:, :, n] - points[:, :, 0]) for n in (1, 2))
    aside_m = routes.offset_m - np.minimum(speed, 10) * np.sin(askew)  # a second from now
    return routes.valid * np.exp(-(aside_m**2) / 2.5 - askew**2 / 0.2 - np.abs(bend) * (0.5 + speed / 6))


class LaneFollowing:
    """The likeliest of thirty paths. Pedestrians, reversing vehicles and those off the lanes keep to none."""

    def predict(self, view: View, modes: int) -> Modes:
        objects, count, speed = view.objects, len(view.rows), norm(view.velocity)
        on_foot = objects.object_class == ObjectClass.PEDESTRIAN
        distances = _distances(view, on_foot)
        # The paces that gain no speed end behind a standing vehicle. The others allow for it driving off.
        crowding = (distances / _room_m(view)[:, None, None]) ** 3 * (_ACCELERATIONS_MPS2 <= 0)[:, None]
        distances /= np.cbrt(1 + crowding)
        probes = np.column_stack([np.broadcast_to([0.0, 4.0, 25.0], (count, 3)), distances.reshape(count, -1)])
        routes = view.index.lanes.routes(objects.xy, view.course, probes)

        odds = _route_odds(view, routes)
        follows = ((odds.max(axis=1) > 0.02) & ~on_foot & ~objects.reversing)[:, None]
        paces = np.where(speed[:, None] > MOVING_MPS / 2, _PACE_ODDS, _STANDING_ODDS)
        odds = (np.where(follows, odds + 1e-6, _TURN_ODDS)[..., None] * paces[:, None]).reshape(count, -1)
        rows, kept = (
            np.arange(count)[:, None],
            np.argsort(-odds, axis=1, kind="stable")[:, : max(2 * modes, _MIN_PATHS)],
        )
        way, pace = np.divmod(kept, len(_ACCELERATIONS_MPS2))

        along = routes.xy[:, :, 3:].reshape(count, ROUTES, *distances.shape[1:], 2)[rows, way, pace]
        # The offset from the centre line closes over the next few seconds of driving.
        closing = np.exp(-distances[rows, pace] / (15 + 3 * speed)[:, None, None])
        offset = (routes.xy[rows, way, :1] - objects.xy[:, None, None]) * closing[..., None]
        on_lanes = to_local(along - offset, objects.xy, view.course)
        fan = _fan(view, distances[rows, pace], _TURNS_RAD[way], on_foot)
        xy = np.where((follows & routes.valid[rows, way])[..., None, None], on_lanes, fan).astype(np.float32)
        covariance = np.broadcast_to(drift_covariance(speed).astype(np.float32) / 6, (*xy.shape[:3], 3))
        return Modes(xy, odds[rows, kept] / odds[rows, kept].sum(axis=1, keepdims=True), covariance)
