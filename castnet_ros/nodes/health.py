"""What the predictor node says of itself on /diagnostics."""

from __future__ import annotations

import math
import time
from collections import deque
from dataclasses import dataclass, field
from statistics import median

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

from castnet_ros.scene.prediction import Context

_SILENT_S = 2.0
_REMEMBERED_S = 3.0


@dataclass
class Health:
    """Counts since the start, and the faults of the last few seconds."""

    topic: str
    received: int = 0
    answered: int = 0
    left_out: int = 0
    map_state: str = "none"
    context: Context = field(default_factory=Context)
    latencies_s: deque[float] = field(default_factory=lambda: deque(maxlen=50))
    heard_at: float = -math.inf
    _fault: tuple[float, bytes, str] = (-math.inf, DiagnosticStatus.OK, "")

    def report(self, level: bytes, text: str) -> None:
        """Note a fault. A graver recent one stands."""
        if time.monotonic() - self._fault[0] > _REMEMBERED_S or level >= self._fault[1]:
            self._fault = time.monotonic(), level, text

    def statuses(self, name: str) -> list[DiagnosticStatus]:
        """One status for the predictor, and one for its gate."""
        now, (at, level, text) = time.monotonic(), self._fault
        if now - at > _REMEMBERED_S:
            silent = now - self.heard_at > _SILENT_S
            level, text = (
                (DiagnosticStatus.WARN, f"no objects on {self.topic}")
                if silent
                else (DiagnosticStatus.OK, "predicting")
            )
        latencies_s = list(self.latencies_s)
        counts = {
            "frames_received": self.received,
            "frames_answered": self.answered,
            "objects_left_out": self.left_out,
            "median_latency_ms": f"{1000 * median(latencies_s):.1f}" if latencies_s else "",
            "map": self.map_state,
        }
        context = self.context
        gate = {"uses_camera": context.uses_camera, "active": ", ".join(context.active)}
        gate |= {name: f"{score:.3f}" for name, score in context.scores.items()}
        return [
            DiagnosticStatus(
                name=f"{name}: {part}",
                hardware_id="castnet",
                level=own_level,
                message=message,
                values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
            )
            for part, own_level, message, values in (
                ("prediction", level, text, counts),
                ("gate", DiagnosticStatus.OK, context.reason, gate),
            )
        ]
