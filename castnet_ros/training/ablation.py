"""CASTNet's ablations: trains the variants that a bundle lacks, and scores all on the same targets."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import torch

from castnet_ros.ensemble.gate_network import ENCODERS, POOLINGS
from castnet_ros.evaluation.target_set import Score, TargetSet
from castnet_ros.experts.learned import Learned
from castnet_ros.experts.networks.base import GENERAL, Network
from castnet_ros.experts.networks.catalogue import load_network
from castnet_ros.experts.networks.raster import with_split
from castnet_ros.experts.networks.resnet import SPLITS
from castnet_ros.formats.bundle import Bundle
from castnet_ros.settings import CHOICES, Settings
from castnet_ros.training.gate import train_gate
from castnet_ros.training.mixture import training_rows
from castnet_ros.training.networks import Job, train_branch, train_branches, train_network
from castnet_ros.training.recipe import Plan, Recipe

_HEAD_SHARE = 0.4  # of the recipe's steps, for the heads that are trained from scratch
_GATE_SHARE = 0.6


@dataclass(frozen=True)
class Row:
    """One variant's result: a score on the targets, or for a gate its figures on held-out frames."""

    group: str
    variant: str
    score: Score | None = None
    gate: dict[str, float] | None = None


def _shorter(plan: Plan, share: float, config: dict[str, object]) -> Plan:
    schedule = replace(plan.schedule, steps=max(round(share * plan.schedule.steps), 1))
    return replace(plan, config=config, schedule=schedule, branches=None)


def _branch_rows(network: Network, plan: Plan, targets: TargetSet, settings: Settings, job: Job) -> Iterator[Row]:
    expert = Learned(network, job.device, gated=True)
    yield Row("One model", "the general branch (`transformer`)", targets.score(expert, settings, [GENERAL]))
    control = copy.deepcopy(network)
    for seed, name in enumerate(("first", "second"), 1):
        train_branch("control", control, name, training_rows(job.pools), plan, replace(job, seed=job.seed + seed))
    control_expert = Learned(control, job.device, gated=True)
    yield Row("One model", "a branch tuned as long on all contexts", targets.score(control_expert, settings, ["first"]))
    yield Row("One model", "two such branches, fused", targets.score(control_expert, settings, ["first", "second"]))
    for name in (name for name in network.branches if name != GENERAL):
        yield Row("One branch for all", name, targets.score(expert, settings, [name]))
    for count in (1, 2, 3):
        yield Row(
            "Selection",
            f"top-{count}",
            targets.score(expert, replace(settings, gate_selection="top_k", gate_top_k=count)),
        )
    yield Row("Selection", "binary", targets.score(expert, replace(settings, gate_selection="binary")))


def _fusion_rows(name: str, expert: Learned, targets: TargetSet, settings: Settings) -> Iterator[Row]:
    for method in CHOICES["fusion"]:
        yield Row(f"Fusion, `{name}`", method, targets.score(expert, replace(settings, fusion=method)))
    for variant, weight in (("no map filter", 1.0), ("map filter that discards", 0.0)):
        yield Row(
            f"Fusion, `{name}`",
            f"{settings.fusion}, {variant}",
            targets.score(expert, replace(settings, off_road_weight=weight)),
        )


def _raster_rows(bundle: Bundle, plan: Plan, targets: TargetSet, settings: Settings, job: Job) -> Iterator[Row]:
    part = bundle.parts["castnet_cn"]
    shipped = load_network("castnet_cn", part)
    yield from _fusion_rows("castnet_cn", Learned(shipped, job.device, gated=True), targets, settings)
    yield Row("Split, `castnet_cn`", "no branches", targets.score(Learned(shipped, job.device, gated=False), settings))
    for split in SPLITS:
        network = with_split(shipped, split).to(job.device)
        train_branches(f"split_{split}", network, plan, job)
        yield Row(
            "Split, `castnet_cn`", f"after {split}", targets.score(Learned(network, job.device, gated=True), settings)
        )
    for head, paths in (("mtp", 16), ("covernet", 600)):
        own = _shorter(plan, _HEAD_SHARE, part.config | {"head": head, "paths": paths})
        network = load_network("castnet_cn", train_network(f"head_{head}", own, None, job, "castnet_cn"))
        yield Row("Head, from scratch", head, targets.score(Learned(network, job.device, gated=False), settings))


def ablate(bundle: Bundle, recipe: Recipe, targets: TargetSet, settings: Settings, job: Job) -> Iterator[Row]:
    """The rows of the study, for a bundle that the recipe made."""
    torch.manual_seed(job.seed)
    job = replace(job, checkpoints=job.checkpoints / "ablation")
    settings = replace(settings, gate_top_k=2)  # so that there is something to fuse
    network = load_network("transformer", bundle.parts["transformer"]).to(job.device)
    yield from _branch_rows(network, recipe.parts["transformer"], targets, settings, job)
    yield from _fusion_rows("castnet", Learned(network, job.device, gated=True), targets, settings)
    yield from _raster_rows(bundle, recipe.parts["castnet_cn"], targets, settings, job)
    for encoder, lstm, pooling in product(ENCODERS, (False, True), POOLINGS):
        plan = _shorter(recipe.parts["gate"], _GATE_SHARE, {"encoder": encoder, "lstm": lstm, "pooling": pooling})
        part = train_gate(f"gate_{encoder}_{lstm}_{pooling}", plan, None, job)
        yield Row("Gate", f"{encoder}{' + LSTM' * lstm}, {pooling} pooling", gate=part.training.get("held_out"))


def table(rows: list[Row], modes: int) -> str:
    """The rows as Markdown. Differences are paired with the first row, so their spread is far smaller."""
    scored = [(row, row.score) for row in rows if row.score]
    lines = [f"| Study | Variant | minADE{modes} (m) | Against the first row |", "|---|---|---|---|"]
    for row, score in scored:
        figures = "{:.3f} ± {:.3f} | {:+.3f} ± {:.3f}".format(*score.mean(), *score.against(scored[0][1]))
        lines.append(f"| {row.group} | {row.variant} | {figures} |")
    lines += ["", "| Gate | Exact match | Coverage error | A perfect gate's |", "|---|---|---|---|"]
    for row, gate in ((row, row.gate) for row in rows if row.gate):
        lines.append(
            f"| {row.variant} | {gate['exact_match']:.1%} "
            f"| {gate['coverage_error']:.2f} | {gate['least_coverage_error']:.2f} |"
        )
    return "\n".join(lines) + "\n"
