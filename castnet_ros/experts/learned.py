"""Runs a trained network as an expert."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch

from castnet_ros.errors import CastnetError
from castnet_ros.experts.expert import View
from castnet_ros.experts.networks.base import GENERAL, Encoding, Network
from castnet_ros.scene.geometry import Array
from castnet_ros.scene.prediction import Context, Modes

_FURTHER_MODES = 10
_LEAST_SHARE = 16  # objects; fewer are not worth a thread

Result = TypeVar("Result")


def choose_device(name: str) -> torch.device:
    """The device that `auto`, `cpu`, `cuda` or `cuda:N` stands for."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    present = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]
    present += [f"cuda:{number}" for number in range(torch.cuda.device_count())]
    if name not in present:
        raise CastnetError(f"PyTorch finds no device `{name}` here. Use auto or {' or '.join(present)}.")
    return torch.device(name)


def use_one_thread() -> None:
    """Keep each PyTorch operation on its caller's thread.

    These networks are hundreds of small operations. Threads that meet after each of them stall
    as soon as anything else wants a core, so we share out whole objects instead.
    """
    torch.set_num_threads(1)


@cache
def _helpers(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "network")


class Learned:
    """The stem, then the general branch alone or, if `gated`, the branches of the active contexts."""

    def __init__(self, network: Network, device: torch.device, gated: bool, threads: int = 1) -> None:
        self.network, self._device, self.gated = network.to(device), device, gated
        self._threads = min(threads, os.cpu_count() or 1) if device.type == "cpu" else 1

    def predict(self, view: View, modes: int) -> Modes:
        weights, features = self.branch_weights(view.context), view.features

        def run(rows: slice) -> Modes:
            encoding = self.encode({name: values[rows] for name, values in features.items()})
            return Modes.pooled(self.decode(encoding, list(weights), modes), list(weights.values()))

        return Modes.stacked(self.shared_out(run, len(view.rows)))

    def shared_out(self, work: Callable[[slice], Result], objects: int) -> list[Result]:
        """Do some work on consecutive shares of the objects, one share for each thread."""
        size = -(-objects // max(min(self._threads, objects // _LEAST_SHARE), 1))
        first, *rest = (slice(start, start + size) for start in range(0, objects, size))
        pending = [_helpers(self._threads - 1).submit(work, rows) for rows in rest]
        return [work(first), *(each.result() for each in pending)]

    def branch_weights(self, context: Context) -> dict[str, float]:
        """The branches to run, weighted by the scores of the contexts that they stand for."""
        weights: dict[str, float] = {}
        for name in context.active if self.gated else ():
            branch = name if name in self.network.branches else GENERAL
            weights[branch] = weights.get(branch, 0.0) + context.scores[name] + 1e-3
        return weights or {GENERAL: 1.0}

    @torch.inference_mode()
    def encode(self, features: dict[str, Array]) -> Encoding:
        """Run the stem."""
        encoding: Encoding = self.network.stem({k: torch.from_numpy(v).to(self._device) for k, v in features.items()})
        return encoding

    @torch.inference_mode()
    def decode(self, encoding: Encoding, branches: list[str], modes: int) -> list[Modes]:
        """Run some branches.

        Further ones are asked for ten paths, as the same set again would add little. So is the first
        for more than five: fusion makes a better six of ten than the network does.
        """
        further = modes if modes == 1 else max(modes, _FURTHER_MODES)
        counts = [further if self.gated and modes > 5 else modes] + [further] * (len(branches) - 1)
        found = [self.network.branch(name)(encoding, count) for name, count in zip(branches, counts, strict=True)]
        return [Modes(*(x.cpu().numpy() for x in (f.xy, f.logits.softmax(dim=1), f.covariance()))) for f in found]
