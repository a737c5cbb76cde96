"""Metrics as pure functions. Paths are (N, K, T, 2), likeliest first, and truths (N, T, 2)."""

from __future__ import annotations

import numpy as np
from scipy.stats import rankdata

from castnet_ros.scene.geometry import Array, norm

MISS_THRESHOLD_M = 2.0


def displacements(paths: Array, truth: Array) -> Array:
    """Distances (N, K, T) to the truth."""
    return norm(paths - truth[:, None])


def min_ade(distances: Array, k: int) -> Array:
    """The least mean distance (N,) among the k likeliest paths."""
    return np.asarray(distances[:, :k].mean(axis=2).min(axis=1))


def min_fde(distances: Array, k: int) -> Array:
    """The least final distance (N,) among the k likeliest paths."""
    return np.asarray(distances[:, :k, -1].min(axis=1))


def is_miss(distances: Array, k: int, miss_threshold_m: float = MISS_THRESHOLD_M) -> Array:
    """True (N,) where each of the k likeliest paths strays past the threshold somewhere, as nuScenes counts."""
    return np.asarray(distances[:, :k].max(axis=2).min(axis=1) > miss_threshold_m)


def brier_min_fde(distances: Array, probability: Array, k: int) -> Array:
    """minFDE plus (1 - p)² of the path that has it (N,), with p normalised over the k, as Argoverse 2 counts."""
    best, rows = distances[:, :k, -1].argmin(axis=1), np.arange(len(distances))
    return np.asarray(distances[rows, best, -1] + (1 - probability[rows, best] / probability[:, :k].sum(axis=1)) ** 2)


def exact_match(scores: Array, labels: Array) -> Array:
    """True (N,) where the scores (N, C) of 0.5 and more are exactly the true labels."""
    return np.asarray(((scores >= 0.5) == labels).all(axis=1))


def coverage_error(scores: Array, labels: Array) -> Array:
    """How many of the best-scored labels (N,) it takes to include all the true ones."""
    return np.asarray((scores >= np.where(labels, scores, np.inf).min(axis=1, keepdims=True)).sum(axis=1))


def auc(scores: Array, labels: Array) -> float | None:
    """The chance that a true one of (N,) labels outscores a false one; None unless there are both."""
    true, false = int(labels.sum()), int((~labels).sum())
    return float((rankdata(scores)[labels].mean() - (true + 1) / 2) / false) if true and false else None


def area_under_curve(free: Array, taken: Array) -> float:
    """The area under the precision-recall curve, from counts of free and taken cells at rising levels of chance."""
    hits, alarms = np.cumsum(taken[::-1]), np.cumsum(taken[::-1] + free[::-1])
    return float((taken[::-1] * hits / np.maximum(alarms, 1)).sum() / hits[-1])


def soft_iou(on_free: float, on_taken: float, taken: float) -> float:
    """Σ p·t / Σ (p + t − p·t), from the chances summed over free and over taken cells, and the taken ones' number."""
    return float(on_taken / (on_free + taken))


def mean_with_spread(values: Array, groups: Array) -> tuple[float, float]:
    """The mean of (N,) values and its standard error over groups, such as scenes; NaN from one group."""
    mean, numbers = float(values.mean()), np.unique(groups, return_inverse=True)[1]
    sums = np.bincount(numbers, values - mean)
    return mean, float(np.sqrt((sums**2).sum() * len(sums) / (len(sums) - 1)) / len(values)) if len(
        sums
    ) > 1 else np.nan
