"""Collects each target's metrics, and sums them up by class, motion, context and horizon."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from castnet_ros.evaluation import metrics
from castnet_ros.features.map_index import MapIndex
from castnet_ros.scene.frame import ObjectClass, is_motor_vehicle
from castnet_ros.scene.geometry import Array
from castnet_ros.scene.prediction import Prediction
from castnet_ros.scene.scene import FUTURE_S

Summary = dict[str, Any]


def on_road(prediction: Prediction, truth: Array, index: MapIndex) -> Array:
    """Mask (N,) of the motor vehicles that really stayed on the mapped road."""
    return is_motor_vehicle(prediction.scene.object_class) & (index.tiles.inside_m(truth) > 0).all(axis=1)


def measure(prediction: Prediction, truth: Array, index: MapIndex, modes: int) -> dict[str, Array]:
    """Every metric (N,) of some targets, and their errors by horizon (N, T). NaN where one does not apply."""
    paths = prediction.xy[:, :, : truth.shape[1]]
    distances, found = metrics.displacements(paths, truth), {}
    for k in sorted({1, 5, modes} | {k for k in (6, 10) if k < modes}):
        found[f"minADE{k}"], found[f"minFDE{k}"] = metrics.min_ade(distances, k), metrics.min_fde(distances, k)
        found[f"missRate{k}"] = metrics.is_miss(distances, k)
        found[f"brierMinFDE{k}"] = metrics.brier_min_fde(distances, prediction.probability, k)
    off: Array = np.asarray((index.tiles.inside_m(paths) < 0).any(axis=2))
    judged = on_road(prediction, truth, index)
    found["offRoadRate"] = np.where(judged, off.mean(axis=1), np.nan)
    found["offRoadRate1"] = np.where(judged, off[:, 0], np.nan)
    for k in {1, modes}:
        found[f"ADE{k} by horizon"] = (distances[:, :k].cumsum(axis=2) / np.arange(1, truth.shape[1] + 1)).min(axis=1)
        found[f"FDE{k} by horizon"] = distances[:, :k].min(axis=1)
    return found


def groups_of(object_class: Array, moving: Array, contexts: dict[str, bool]) -> dict[tuple[str, ...], Array]:
    """Masks (N,) of the groups that some targets belong to, by each group's place in the summary."""
    everyone = np.ones(len(moving), bool)
    parents: dict[tuple[str, ...], Array] = {(): everyone, ("by_class", "vehicle"): is_motor_vehicle(object_class)}
    parents |= {("by_class", ObjectClass(kind).name.lower()): object_class == kind for kind in np.unique(object_class)}
    parents |= {("by_context", name): everyone for name, holds in contexts.items() if holds}
    groups = dict(parents)
    for place, mask in parents.items():
        groups |= {(*place, "moving"): mask & moving, (*place, "still"): mask & ~moving}
    return {place: mask for place, mask in groups.items() if mask.any()}


class Scores:
    """One predictor's running sums, so that memory does not grow with the number of targets."""

    def __init__(self) -> None:
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._sums: dict[tuple[str, ...], Any] = defaultdict(float)  # each (2, columns): totals and counts

    def add(self, found: dict[str, Array], groups: dict[tuple[str, ...], Array]) -> None:
        """Add what `measure` found."""
        self._shapes = {name: values.shape[1:] for name, values in found.items()}
        table = np.column_stack(list(found.values()))
        both = np.stack([np.nan_to_num(table), ~np.isnan(table)])
        for place, mask in groups.items():
            self._sums[place] += mask @ both

    def _means(self, sums: Array) -> Summary:
        means = [total / count if count else None for total, count in sums.T.tolist()]
        entry: Summary = {"targets": int(sums[1, 0])}
        for name, shape in self._shapes.items():
            if not shape:
                entry[name] = means.pop(0)
                continue
            for time_s in FUTURE_S[: shape[0]]:
                entry.setdefault("by_horizon", {}).setdefault(f"{time_s:.1f}", {})[f"min{name.split()[0]}"] = means.pop(
                    0
                )
        return entry

    def summary(self) -> Summary:
        """The means of all targets, with those of each group nested under its place."""
        result: Summary = {}
        for place in sorted(self._sums):
            entry = result
            for key in place:
                entry = entry.setdefault(key, {})
            entry |= self._means(self._sums[place])
        return result
