"""Keeps parked cars parked, whatever noise their tracks carry."""

from __future__ import annotations

import numpy as np

from castnet_ros.experts.expert import View
from castnet_ros.scene.geometry import Array, norm
from castnet_ros.scene.prediction import Modes

_STILL_MPS = 0.5
_STILL_M = 0.6
_STILL_S = 1.0
_IN_LANE_M = 1.4  # from a centre line
_AMID_ROAD_M = 2.0  # from the road's edge, on a map without lanes
_PARKED_PROBABILITY = 0.95
_SHED_SHARE = 0.99


def _is_still(view: View) -> Array:
    """Mask (N,) of objects that have got nowhere. Creeping shows as drift between the halves of a history."""
    objects = view.objects
    rank = np.cumsum(objects.valid, axis=1) - 0.5
    late = rank > objects.valid.sum(axis=1, keepdims=True) / 2
    halves = [(objects.past_xy * mask[..., None]).sum(axis=1) / np.maximum(mask.sum(axis=1), 1)[:, None]
              for mask in (objects.valid & ~late, late)]  # fmt: skip
    drift_mps = norm(halves[1] - halves[0]) / np.maximum(objects.age_s / 2, 0.05)
    recent_mps = norm(objects.past_velocity[:, -6:].mean(axis=1))
    steady = (drift_mps < 0.15) & (norm(objects.xy - halves[0]) < _STILL_M) & (recent_mps < _STILL_MPS)
    return np.asarray(steady & (objects.age_s >= _STILL_S - 1e-6))


def hold_still(modes: Modes, view: View) -> Modes:
    """Ranked modes in which a standing object's first path stays put, unless it is about to drive off.

    One that stands in traffic may be predicted to go. One that stands aside, or where there is no
    map, is parked: its first path always stays, and takes nearly all of the probability.
    """
    rows = np.flatnonzero(_is_still(view))
    if not len(rows):
        return modes
    place = view.objects.xy[rows]
    if view.index.road_map.lanes:
        parked = view.index.lanes.distance(place) > _IN_LANE_M
    else:
        parked = view.index.tiles.inside_m(place) < _AMID_ROAD_M
    travel_m = norm(modes.xy[rows]).max(axis=2)
    stays, held = np.where(parked, travel_m.argmin(axis=1), 0), parked | (travel_m[:, 0] < 2 * _STILL_M)
    xy, probability = modes.xy.copy(), modes.probability.copy()
    xy[rows[held], stays[held]] = 0
    twins = (travel_m < _STILL_M) & held[:, None] & (np.arange(travel_m.shape[1]) != stays[:, None])
    shed = _SHED_SHARE * probability[rows] * twins  # paths that go nowhere all say the same
    probability[rows] -= shed
    probability[rows, stays] += shed.sum(axis=1)
    rows, stays = rows[parked], stays[parked]
    lift = np.maximum(_PARKED_PROBABILITY - probability[rows, stays], 0) / (1 - _PARKED_PROBABILITY)
    probability[rows, stays] += lift
    probability /= probability.sum(axis=1, keepdims=True)
    return Modes(xy, probability, modes.covariance).pick(np.argsort(-probability, axis=1, kind="stable"))
