"""Gives ids to detections that have none."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from castnet_ros.scene.frame import MAX_COORDINATE_M, Frame, ObjectClass
from castnet_ros.scene.geometry import Array, as_complex, norm

_LOST_S = 1.1
_NOISE_M = 1.2
_FASTEST_MPS = {True: 4.0, False: 42.0}  # on foot or not, for a track whose velocity is not known yet
_SWERVE_MPS = 4.0
_SMOOTHING = 0.6
_TRACK = np.dtype(
    [("id", "i8"), ("time_s", "f8"), ("place", "c16"), ("velocity", "c16"), ("on_foot", "?"), ("seen", "i8")]
)
_MOST_TRACKS = 3000
_NEVER = 1e6


class Associator:
    """Matches detections to where earlier ones should be by now, at the least total distance."""

    def __init__(self) -> None:
        self._tracks, self._count = np.zeros(0, _TRACK), 0

    def _match(self, tracks: Array, found: Array, yaw: Array) -> tuple[Array, Array]:
        ago_s, is_new = (found["time_s"][:1] - tracks["time_s"])[:, None], tracks["seen"][:, None] == 1
        step = found["place"] - (tracks["place"][:, None] + tracks["velocity"][:, None] * ago_s)
        fastest = np.where(found["on_foot"], _FASTEST_MPS[True], _FASTEST_MPS[False])
        reach_m = _NOISE_M + ago_s * np.where(is_new, fastest, _SWERVE_MPS)
        # A vehicle that was seen once has most likely moved along its own axis.
        aside_m = np.nan_to_num(np.abs((step * np.exp(-1j * yaw)).imag)) * (is_new & ~found["on_foot"])
        cost = np.abs(step) + 3 * aside_m + 1.0 * (tracks["on_foot"][:, None] != found["on_foot"])
        cost = np.where(cost < reach_m, cost + ago_s, _NEVER)
        old, new = linear_sum_assignment(cost)
        return old[cost[old, new] < _NEVER], new[cost[old, new] < _NEVER]

    def identify(self, frame: Frame) -> Frame:
        """A frame of the fixed frame of reference, with an id for each object whose own is empty."""
        with np.errstate(invalid="ignore", over="ignore"):
            rows = np.flatnonzero((frame.track_id == "") & (norm(frame.xy) < MAX_COORDINATE_M))[:_MOST_TRACKS]
        if not len(rows):
            return frame
        ago_s = frame.time_s - self._tracks["time_s"]
        tracks, found = self._tracks[(ago_s >= 0) & (ago_s < _LOST_S)], np.zeros(len(rows), _TRACK)
        found["time_s"], found["place"], found["seen"] = frame.time_s, as_complex(frame.xy[rows]), 1
        found["on_foot"] = frame.object_class[rows] == ObjectClass.PEDESTRIAN
        old, new = self._match(tracks, found, frame.yaw[rows])
        before, ago_s = tracks[old], frame.time_s - tracks["time_s"][old]
        measured = (found["place"][new] - before["place"]) / np.maximum(ago_s, 1e-3)
        gain = np.maximum(1 / before["seen"], 1 - _SMOOTHING) * (ago_s > 0)
        found["velocity"][new] = before["velocity"] + gain * (measured - before["velocity"])
        found["id"][new], found["seen"][new] = before["id"], before["seen"] + (ago_s > 0)
        fresh = np.flatnonzero(found["id"] == 0)
        found["id"][fresh], self._count = self._count + 1 + np.arange(len(fresh)), self._count + len(fresh)
        self._tracks = np.concatenate([found, np.delete(tracks, old)])[:_MOST_TRACKS]
        track_id = frame.track_id.copy()
        track_id[rows] = [f"detection {number}" for number in found["id"].tolist()]
        return replace(frame, track_id=track_id)
