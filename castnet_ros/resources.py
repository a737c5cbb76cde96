"""Finds `config/` and `models/`, in a checkout or under an installation's `share/castnet_ros`."""

from __future__ import annotations

from pathlib import Path

from castnet_ros.errors import CastnetError


def resource(*parts: str) -> Path:
    """The path of a file or folder that ships with the package."""
    above = Path(__file__).absolute().parents
    for root in (above[1], *(folder / "share" / "castnet_ros" for folder in above)):
        if (root / "config" / "castnet.yaml").is_file():
            return root.joinpath(*parts)
    raise CastnetError(f"{above[0]}: the package's config folder is missing. Install castnet_ros again.")
