"""Follows a recipe from recordings to a bundle."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import cv2
import torch

from castnet_ros.ensemble.contexts import Contexts
from castnet_ros.formats.bundle import Bundle, Part, read_bundle
from castnet_ros.training.mixture import prepare
from castnet_ros.training.networks import Job, train_network
from castnet_ros.training.recipe import Recipe


@dataclass(frozen=True)
class Places:
    """Where a run finds its data, and keeps what lets it resume."""

    data: Path
    work: Path
    backbone: Path | None = None


def start_job(recipe: Recipe, contexts: Contexts, places: Places, device: torch.device, seed: int, workers: int | None) -> Job:
    """Get a recipe's samples ready."""
    cv2.setNumThreads(1)
    pools = [prepare(name, source, contexts, places.data, places.work, workers) for name, source in recipe.data.items()]
    return Job(pools, contexts, places.work / recipe.name, device, seed, recipe.min_branch_samples)
