"""Map files, told apart by their suffix."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

from castnet_ros.errors import CastnetError
from castnet_ros.formats.maps.geojson import read_geojson
from castnet_ros.formats.maps.image_map import read_image_map
from castnet_ros.formats.text import first_bytes
from castnet_ros.scene.road_map import RoadMap

READERS: dict[str, Callable[[Path], RoadMap]] = {
    ".geojson": read_geojson,
    ".yaml": read_image_map,
    ".yml": read_image_map,
}


@lru_cache(maxsize=1)
def _read(path: Path, _version: tuple[int, int]) -> RoadMap:
    return READERS[path.suffix.lower()](path)


def read_map(path: str | Path) -> RoadMap:
    """Read a map file. Reading the same unchanged file twice in a row gives the same object."""
    path = Path(path)
    first_bytes(path, 1)
    if path.suffix.lower() not in READERS:
        raise CastnetError(f"{path}: not a known kind of map. Name a file ending in {', '.join(READERS)}.")
    return _read(path, (path.stat().st_mtime_ns, path.stat().st_ino))


def map_beside(path: Path) -> Path | None:
    """The `map.*` file in a bag's folder or next to a recording, if there is one."""
    folders = [path, path.absolute().parent] if path.is_dir() else [path.parent]
    candidates = (folder / f"map{suffix}" for folder in folders for suffix in READERS)
    return next((candidate for candidate in candidates if candidate.is_file()), None)
