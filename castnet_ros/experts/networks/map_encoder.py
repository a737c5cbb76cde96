"""A small CNN for an object's crop of the map."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from castnet_ros.features.map_tiles import CROP_SHAPE

_PATCH = 4


class MapEncoder(nn.Module):
    """Turns (N, 64, 48, 4) crops into (N, 12, width) tokens, each for a square of 19 m."""

    def __init__(self, width: int, patch: int = 32, channels: int = 64) -> None:
        super().__init__()
        self.patches = nn.Linear(_PATCH * _PATCH * 4, patch)
        self.layers = nn.Sequential(
            nn.ReLU(),
            nn.Conv2d(patch, channels, 3, 2, 1),
            nn.ReLU(),
            nn.Conv2d(channels, channels, 3, 1, 1),
            nn.ReLU(),
            nn.Conv2d(channels, width, 3, 2, 1),
        )
        self.place = nn.Parameter(0.2 * torch.randn(CROP_SHAPE[0] * CROP_SHAPE[1] // 256, width))

    def forward(self, raster: Tensor) -> Tensor:
        rows, columns = (side // _PATCH for side in CROP_SHAPE)
        patches = raster.reshape(-1, rows, _PATCH, columns, _PATCH * 4).transpose(2, 3).flatten(3)
        device = raster.device.type
        kind = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else self.patches.weight.dtype
        cells = functional.linear(patches.to(kind), self.patches.weight / 100, self.patches.bias)
        grid: Tensor = self.layers(cells.permute(0, 3, 1, 2))
        return grid.permute(0, 2, 3, 1).flatten(1, 2) + self.place
