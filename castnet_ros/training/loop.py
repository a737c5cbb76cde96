"""The one training loop. A run that is stopped goes on from its last checkpoint, to the same result."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn
from tqdm import tqdm

from castnet_ros.errors import CastnetError
from castnet_ros.experts.networks.base import Batch
from castnet_ros.formats.atomic import atomic
from castnet_ros.training.optimiser import Optimiser

_SAVE_EVERY_S = 45.0


@dataclass(frozen=True)
class Schedule:
    """How long and how fast to train."""

    steps: int
    batch: int = 192
    learning_rate: float = 2e-3
    weight_decay: float = 0.03

    @property
    def samples(self) -> int:
        """How many samples it draws."""
        return self.steps * self.batch


@dataclass(frozen=True)
class Task:
    """What to train. `draw` makes a batch of a given size, from nothing but the generator."""

    title: str
    model: nn.Module
    draw: Callable[[int, Generator], Batch]
    loss: Callable[[Batch], Tensor]
    identity: str = ""  # of the data and the starting point: a checkpoint of another is not resumed


def _share_of_rate(step: int, steps: int) -> float:
    """A short warm-up, a plateau, and a straight line down to nothing."""
    return min((step + 1) / min(100, steps / 10 + 1), 1.0, (steps - step) / (0.7 * steps))


def _has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return bool(torch.cuda.is_bf16_supported())
    info = Path("/proc/cpuinfo")
    return info.exists() and "bf16" in info.read_text()


def _resume(checkpoint: Path, identity: str) -> dict[str, Any] | None:
    if not checkpoint.exists():
        return None
    try:
        state: dict[str, Any] = torch.load(checkpoint, map_location="cpu", weights_only=True)
    except Exception as error:  # torch raises many kinds for a damaged file
        raise CastnetError(f"{checkpoint}: not a readable checkpoint. Remove it to train this stage anew.") from error
    if state.get("identity") != identity:
        raise CastnetError(
            f"{checkpoint}: comes from other settings or data. Remove it to start anew, or name another --work."
        )
    return state


def fit(task: Task, schedule: Schedule, checkpoint: Path, seed: int = 0) -> float:
    """Train `task.model` in place, on its own device. Gives the CPU seconds of all attempts together."""
    model, device = task.model, next(task.model.parameters()).device
    identity = repr((task.identity, seed, schedule.steps, schedule.batch, schedule.learning_rate))
    halved = _has_bfloat16(device)
    optimiser = Optimiser(model, schedule.weight_decay, torch.bfloat16 if halved else torch.float32)
    first, earlier_s = 0, 0.0
    if state := _resume(checkpoint, identity):
        model.load_state_dict(state["model"])
        first, earlier_s = state["step"], state["cpu_s"]
        optimiser.restore(state["optimiser"])
    started_s, saved_at, cpu_s, recent = time.process_time(), time.monotonic(), earlier_s, None
    precision = torch.autocast(device.type, torch.bfloat16, enabled=halved)
    model.train()
    steps = range(first, schedule.steps)
    every_s = 0.5 if sys.stderr.isatty() else 10
    with tqdm(steps, task.title, schedule.steps, initial=first, mininterval=every_s, disable=not steps) as bar:
        for step in bar:
            batch = task.draw(schedule.batch, np.random.default_rng([seed, step]))
            torch.manual_seed(seed * 1_000_003 + step)
            with precision:
                loss = task.loss({name: values.to(device) for name, values in batch.items()})
            loss.backward()
            optimiser.step(schedule.learning_rate * _share_of_rate(step, schedule.steps))
            recent = loss.item() if recent is None else 0.98 * recent + 0.02 * loss.item()
            bar.set_postfix(loss=f"{recent:.3f}", refresh=False)
            if time.monotonic() - saved_at > _SAVE_EVERY_S or step == schedule.steps - 1:
                saved_at, cpu_s = time.monotonic(), earlier_s + time.process_time() - started_s
                state = {"identity": identity, "step": step + 1, "cpu_s": cpu_s, "model": model.state_dict()}
                with atomic(checkpoint) as scratch:
                    torch.save(state | {"optimiser": optimiser.state()}, scratch)
    model.eval()
    return cpu_s
