"""Runs a trained network as an expert."""

from __future__ import annotations

import torch

from castnet_ros.errors import CastnetError
from castnet_ros.experts.expert import View
from castnet_ros.experts.networks.base import GENERAL, Encoding, Network
from castnet_ros.scene.geometry import Array
from castnet_ros.scene.prediction import Context, Modes


def choose_device(name: str) -> torch.device:
    """The device that `auto`, `cpu`, `cuda` or `cuda:N` stands for."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    present = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]
    present += [f"cuda:{number}" for number in range(torch.cuda.device_count())]
    if name not in present:
        raise CastnetError(f"PyTorch finds no device `{name}` here. Use auto or {' or '.join(present)}.")
    return torch.device(name)


def use_threads(count: int) -> None:
    """Run networks on this many CPU threads. Zero leaves PyTorch's own setting."""
    if count:
        torch.set_num_threads(count)


class Learned:
    """The stem, then the general branch alone or, if `gated`, the branches of the active contexts."""

    def __init__(self, network: Network, device: torch.device, gated: bool) -> None:
        self.network, self._device, self.gated = network.to(device), device, gated

    def predict(self, view: View, modes: int) -> Modes:
        weights = self.branch_weights(view.context)
        encoding = self.encode(view.features)
        return Modes.pooled([self.decode(encoding, name, modes) for name in weights], list(weights.values()))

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
    def decode(self, encoding: Encoding, branch: str, modes: int) -> Modes:
        """Run one branch."""
        found = self.network.branch(branch)(encoding, modes)
        return Modes(*(each.cpu().numpy() for each in (found.xy, found.logits.softmax(dim=1), found.covariance())))
