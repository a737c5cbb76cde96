"""What a node says of itself on /diagnostics."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import median

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

from castnet_ros.scene.road_map import RoadMap

_SILENT_S = 2.0
_REMEMBERED_S = 3.0


def status(name: str, level: bytes, text: str, values: Mapping[str, object]) -> DiagnosticStatus:
    """One entry of /diagnostics."""
    pairs = [KeyValue(key=key, value=str(value)) for key, value in values.items()]
    return DiagnosticStatus(name=name, hardware_id="castnet", level=level, message=text, values=pairs)


@dataclass
class Health:
    """Counts since the start, and the faults of the last few seconds."""

    topic: str
    received: int = 0
    answered: int = 0
    left_out: int = 0
    map_state: str = "none"
    latencies_s: deque[float] = field(default_factory=lambda: deque(maxlen=50))
    heard_at: float = -math.inf
    _fault: tuple[float, bytes, str] = (-math.inf, DiagnosticStatus.OK, "")

    def report(self, level: bytes, text: str) -> None:
        """Note a fault. A graver recent one stands."""
        if time.monotonic() - self._fault[0] > _REMEMBERED_S or level >= self._fault[1]:
            self._fault = time.monotonic(), level, text

    def note_answer(self, came_at: float) -> None:
        """Count the answer to a frame that came at a monotonic time."""
        self.answered += 1
        self.latencies_s.append(time.monotonic() - came_at)

    def note_map(self, road_map: RoadMap) -> None:
        """Describe the map that is now in use."""
        self.map_state = f"{len(road_map.lanes)} lanes" + (" and an image" if road_map.image else "")

    def status(self, name: str, values: Mapping[str, object]) -> DiagnosticStatus:
        """The counts and the recent fault, with a node's further values."""
        now, (at, level, text), latencies_s = time.monotonic(), self._fault, list(self.latencies_s)
        if now - at > _REMEMBERED_S:
            silent = now - self.heard_at > _SILENT_S
            level, text = (
                (DiagnosticStatus.WARN, f"no objects on {self.topic}") if silent else (DiagnosticStatus.OK, "running")
            )
        counts = {
            "frames_received": self.received,
            "frames_answered": self.answered,
            "median_latency_ms": f"{1000 * median(latencies_s):.1f}" if latencies_s else "",
            "map": self.map_state,
        }
        return status(name, level, text, {**counts, **values})
