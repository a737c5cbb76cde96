"""From a view of one frame to its prediction: experts, map filter and fusion. It keeps no state."""

from __future__ import annotations

from functools import partial

import numpy as np

from castnet_ros.ensemble.fusion import fuse
from castnet_ros.ensemble.map_filter import leaves_road
from castnet_ros.ensemble.standing import hold_still
from castnet_ros.experts import LEARNED, PROFILES, make_expert
from castnet_ros.experts.constant_velocity import ConstantVelocity
from castnet_ros.experts.expert import View
from castnet_ros.formats.bundle import read_bundle
from castnet_ros.scene.frame import ObjectClass
from castnet_ros.scene.geometry import Array, rotate_covariance, to_world
from castnet_ros.scene.prediction import Modes, Prediction
from castnet_ros.scene.scene import FUTURE_S
from castnet_ros.settings import Settings

_AS_THEY_ARE = ("constant_velocity", "kalman")  # alone they are baselines, which nothing may improve


def _finite(modes: Modes, view: View) -> Modes:
    """The modes, with constant velocity for any object whose numbers are not all finite."""
    broken = ~np.isfinite(
        modes.xy.sum(axis=(1, 2, 3)) + modes.probability.sum(axis=1) + modes.covariance.sum(axis=(1, 2, 3))
    )
    if not broken.any():
        return modes
    plain, mask = ConstantVelocity().predict(view, 1), broken[:, None, None, None]
    probability = np.where(broken[:, None], 1 / modes.xy.shape[1], modes.probability)
    return Modes(np.where(mask, plain.xy, modes.xy), probability, np.where(mask, plain.covariance, modes.covariance))


def _temper_walkers(modes: Modes, view: View) -> Modes:
    """Move each pedestrian's first path halfway to constant velocity, as the networks know simulated ones alone."""
    walks, xy = view.objects.object_class == ObjectClass.PEDESTRIAN, modes.xy.copy()
    xy[walks, 0] = (xy[walks, 0] + view.velocity[walks, None] * FUTURE_S[:, None]) / 2
    return Modes(xy, modes.probability, modes.covariance)


def _is_mapped(view: View, rows: Array, xy: Array) -> Array:
    return view.index.covers(to_world(xy, view.objects.xy[rows], view.course[rows]))


class Forecaster:
    """The experts that the settings name, and the steps that make one answer of theirs."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.weights = {settings.expert: 1.0} if settings.expert else PROFILES[settings.profile]
        self.bundle = read_bundle(settings.models) if LEARNED.keys() & self.weights else None
        self.is_gated = any(LEARNED[name][1] for name in self.weights if name in LEARNED)
        self.experts = {
            name: make_expert(name, self.bundle, settings.device, settings.threads) for name in self.weights
        }

    def reduce(self, proposals: list[Modes], view: View) -> Modes:
        """The ranked modes that the experts' proposals make."""
        settings, proposals = self.settings, [_finite(each, view) for each in proposals]
        if settings.expert in _AS_THEY_ARE:
            return proposals[0]
        modes, road_weights = Modes.pooled(proposals, list(self.weights.values())), np.ones(1)
        if settings.off_road_weight < 1 and modes.xy.shape[1] > 1 and not view.index.is_empty:
            off = leaves_road(modes.xy, view.features, partial(_is_mapped, view))
            road_weights = np.where(off, settings.off_road_weight, 1)
        modes = fuse(modes, settings.modes, settings.fusion, view.velocity, road_weights)
        return hold_still(modes if settings.expert else _temper_walkers(modes, view), view)

    def forecast(self, view: View, left_out: int = 0) -> Prediction:
        """The paths of the view's objects, in the fixed frame."""
        if not len(view.rows):
            shape = (0, self.settings.modes, len(FUTURE_S))
            return Prediction(
                view.objects, np.zeros((*shape, 2)), np.zeros(shape[:2]), np.zeros((*shape, 3)), view.context, left_out
            )
        modes = self.reduce([expert.predict(view, self.settings.modes) for expert in self.experts.values()], view)
        xy = to_world(modes.xy, view.objects.xy, view.course)
        covariance = rotate_covariance(modes.covariance.astype(np.float64), view.course)
        return Prediction(view.objects, xy, modes.probability, covariance, view.context, left_out)
