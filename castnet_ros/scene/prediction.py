"""Predicted paths, and the driving context that they were predicted in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from castnet_ros.scene.geometry import Array
from castnet_ros.scene.scene import Scene


@dataclass(frozen=True, eq=False)
class Modes:
    """M weighted paths for each of N objects, in each object's own frame: x along its course."""

    xy: Array  # (N, M, 12, 2) m
    probability: Array  # (N, M)
    covariance: Array  # (N, M, 12, 3) m²: xx, xy, yy

    @classmethod
    def pooled(cls, parts: Sequence[Modes], weights: Sequence[float] | Array) -> Modes:
        """The paths of several predictors together, each predictor's weighted."""
        shares = np.asarray(weights, np.float32) / np.sum(weights)
        return cls(
            np.concatenate([part.xy for part in parts], axis=1),
            np.concatenate([part.probability * share for part, share in zip(parts, shares, strict=True)], axis=1),
            np.concatenate([part.covariance for part in parts], axis=1),
        )

    @classmethod
    def stacked(cls, parts: Sequence[Modes]) -> Modes:
        """The modes of several groups of objects, one group after another."""
        return cls(*map(np.concatenate, zip(*((p.xy, p.probability, p.covariance) for p in parts), strict=True)))

    def pick(self, which: Array) -> Modes:
        """The modes with the numbers (N, K)."""
        rows = np.arange(len(which))[:, None]
        return Modes(self.xy[rows, which], self.probability[rows, which], self.covariance[rows, which])


@dataclass(frozen=True)
class Context:
    """The gate's view of the scene."""

    scores: dict[str, float] = field(default_factory=dict)  # from 0 to 1, for each context
    active: tuple[str, ...] = ()  # the contexts whose branches run, best first
    uses_camera: bool = False
    reason: str = "no gate is in use"


@dataclass(frozen=True, eq=False)
class Prediction:
    """K paths for each of N objects, likeliest first, 0.5 s to 6 s ahead in the input's fixed frame."""

    scene: Scene  # the objects, with the velocity and heading that were used
    xy: Array  # (N, K, 12, 2) m
    probability: Array  # (N, K), summing to 1
    covariance: Array  # (N, K, 12, 3) m²: xx, xy, yy
    context: Context
    left_out: int  # objects of the frame that held NaN, absurd values or a repeated id

    def select(self, rows: Array) -> Prediction:
        """The prediction of some of the objects."""
        paths = self.xy[rows], self.probability[rows], self.covariance[rows]
        return Prediction(self.scene.select(rows), *paths, self.context, self.left_out)

    @property
    def time_s(self) -> float:
        """The frame's time."""
        return self.scene.time_s

    @property
    def track_id(self) -> Array:
        """The objects' ids (N,)."""
        return self.scene.track_id
