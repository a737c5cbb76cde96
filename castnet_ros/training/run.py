"""Follows a recipe from recordings to a bundle."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import cv2

from castnet_ros.ensemble.backbone import Backbone, find_backbone
from castnet_ros.ensemble.contexts import Contexts
from castnet_ros.errors import CastnetError
from castnet_ros.experts.device import choose_device
from castnet_ros.fleet.workers import Workers
from castnet_ros.formats.bundle import Bundle, Part
from castnet_ros.formats.recordings import read_recordings
from castnet_ros.formats.text import malformed
from castnet_ros.scene.grid import GridShape
from castnet_ros.training.calibration import train_calibration
from castnet_ros.training.camera import train_camera
from castnet_ros.training.caspnet import train_caspnet
from castnet_ros.training.decisions import train_decisions
from castnet_ros.training.drives import Drives, Driving
from castnet_ros.training.gate import train_gate
from castnet_ros.training.mixture import Pool, files_under, shares_of
from castnet_ros.training.networks import Job, train_network
from castnet_ros.training.pictures import Pictures, add_recording, add_stills
from castnet_ros.training.recipe import ON_DRIVES, ON_SCENES, Plan, Recipe, Source
from castnet_ros.training.router import train_router
from castnet_ros.training.samples import SampleSet, Sampling
from castnet_ros.training.scenes import SceneSampling
from castnet_ros.training.split import Share, Split

_ON_DRIVES = {"router": train_router, "calibration": train_calibration, "dst_can": train_decisions}
_OWN_TERMS = "Those of the data that it was trained on."


@dataclass(frozen=True)
class Run:
    """A recipe, and all else that the command line says about one training run."""

    recipe: Recipe
    contexts: Contexts
    data: Path  # the folder that the recipe's paths are relative to
    work: Path  # keeps simulation, samples and checkpoints
    inputs: Sequence[Path] = ()  # the user's own recordings
    start: Bundle | None = None
    backbone: str = ""
    device: str = "auto"
    seed: int = 0
    workers: Workers = field(default_factory=Workers)
    split: Split | None = None  # of the inputs; without one, all of them are trained on

    @property
    def sources(self) -> dict[str, Source]:
        """The recipe's data, and the user's recordings as one more source."""
        if not self.inputs:
            return self.recipe.data
        paths, credit = (
            tuple(str(path.absolute()) for path in self.inputs),
            ", ".join(p.resolve().name for p in self.inputs),
        )
        own = Source(inputs=paths, credit=f"Own recordings: {credit}", sampling=Sampling(every_s=0.5, min_future_s=2.0))
        return self.recipe.data | {"inputs": own}

    def _shares(self, name: str, source: Source) -> list[Share]:
        if name == "inputs" and self.split:
            return self.split.train
        return shares_of(name, source, self.data, self.work, self.workers)

    def drives(self, plan: Plan) -> Drives:
        """The recordings that a part of `ON_DRIVES` is trained on."""
        sources = []
        with malformed(f"the recipe {self.recipe.name}", "recipe"):
            for name, given in (plan.drives or {name: {} for name in self.sources}).items():
                driving, source = Driving(**given), self.sources[name]
                shares = self._shares(name, replace(source, first=driving.first))
                if name == "inputs" and self.split:
                    shares = self.split.router
                elif driving.held_out:
                    shares = [replace(share, held_out=source.hold_out) for share in shares]
                sources.append((shares, driving))
        return Drives(sources, self.work / "cache", self.workers)

    def job(self, with_samples: bool = True) -> Job:
        """Get the samples ready."""
        cv2.setNumThreads(1)
        if with_samples and not self.sources:
            raise CastnetError(f"the recipe {self.recipe.name} has no data of its own. Name recordings to train on.")
        device, later = (
            choose_device(self.device),
            {n for plan in self.recipe.parts.values() for n in plan.finish_shares},
        )
        pools = [
            Pool(
                name,
                each,
                SampleSet(self._shares(name, each), each.sampling, self.work / "cache", self.workers),
                self.contexts,
            )
            for name, each in self.sources.items()
            if with_samples and (each.share or name in later)
        ]
        return Job(
            pools, self.contexts, self.work / self.recipe.name, device, self.seed, self.recipe.min_branch_samples
        )

    def scene_job(self, plan: Plan, config: dict[str, Any]) -> Job:
        """Get whole scenes ready, on the grid of a CASPNet++ with this configuration."""
        sources = {}
        with malformed(f"the recipe {self.recipe.name}", "recipe for caspnet"):
            for name, given in (plan.scenes or {name: {} for name in self.sources}).items():
                own = {key: value for key, value in given.items() if key not in ("share", "first")}
                sampling = SceneSampling(**own, shape=GridShape(**config.get("grid", {})))
                sources[name] = replace(
                    self.sources[name], share=given.get("share", 1), first=given.get("first"), sampling=sampling
                )
        return replace(self, recipe=replace(self.recipe, data=sources), inputs=()).job()

    def pictures(self, plan: Plan) -> Pictures:
        """The recipe's stills, and the pictures in the user's recordings."""
        pictures, stills = Pictures(), files_under(self.data, plan.stills)
        recordings = [each for each in read_recordings(*self.inputs) if each.messages]
        if stills or recordings:
            backbone = Backbone(find_backbone(self.backbone, download=True))
            for folder in stills:
                add_stills(pictures, folder, self.contexts, backbone)
            for recording in recordings:
                add_recording(pictures, recording, self.contexts, backbone)
        return pictures


def train(run: Run, name: str) -> Bundle:
    """Train the recipe's parts. Those of the starting bundle that it does not name are kept."""
    recipe, start = run.recipe, run.start
    parts: dict[str, Part] = dict(start.parts) if start else {}
    if start and list(start.contexts) != list(run.contexts.names):
        if "gate" not in recipe.parts:
            raise CastnetError(
                f"new contexts need a new gate, and the recipe {recipe.name} trains none. Use one that does."
            )
        parts = {key: part for key, part in parts.items() if key not in ("gate", "camera")}
    job = run.job(with_samples=bool(recipe.parts.keys() - {"camera", *ON_SCENES, *ON_DRIVES}))
    data = [*(start.data if start else ()), *(source.credit or key for key, source in run.sources.items())]
    for key, plan in recipe.parts.items():
        if key in ON_SCENES:
            scenes = run.scene_job(plan, parts[key].config if key in parts else plan.config)
            parts[key] = train_caspnet(key, plan, parts.get(key), scenes)
        elif key in ON_DRIVES:
            so_far = Bundle(name, "", run.contexts.rules, parts, [])
            parts[key] = _ON_DRIVES[key](key, plan, so_far, run.drives(plan), job)
        elif key != "camera":
            parts[key] = (train_gate if key == "gate" else train_network)(key, plan, parts.get(key), job)
        elif (pictures := run.pictures(plan)).labels:
            parts[key] = train_camera(key, plan, pictures, job)
            data += [plan.credit] if plan.stills else []
        elif len(recipe.parts) == 1:
            raise CastnetError(
                f"{', '.join(map(str, run.inputs)) or recipe.name}: no usable camera picture. "
                "Give a bag with a lit front camera."
            )
        else:
            logging.getLogger(__name__).warning("the recordings hold no camera picture, so no camera head is trained")
    inherited = (
        f"Those of `{start.name}`, and of the data added to it. `{start.name}`: {start.terms}" if start else _OWN_TERMS
    )
    terms = (
        f"{recipe.terms} The terms of the own recordings apply too." if recipe.terms and run.inputs else recipe.terms
    )
    return Bundle(name, terms or inherited, run.contexts.rules, parts, list(dict.fromkeys(data)))


def only(recipe: Recipe, names: Sequence[str]) -> Recipe:
    """The recipe with some of its parts; all of them if none is named."""
    if unknown := [name for name in names if name not in recipe.parts]:
        raise CastnetError(f"the recipe {recipe.name} has no part `{unknown[0]}`. It has {', '.join(recipe.parts)}.")
    return replace(recipe, parts={name: plan for name, plan in recipe.parts.items() if name in names or not names})
