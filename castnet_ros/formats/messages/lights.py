"""Autoware's `TrafficLightGroupArray`, with or without the predictions that newer releases add to each group."""

from __future__ import annotations

import struct

from castnet_ros.errors import CastnetError
from castnet_ros.formats.messages import topics
from castnet_ros.formats.messages.cdr import NANOSECONDS, STAMP, reading

_ID, _ELEMENT = struct.Struct("<q"), struct.Struct("<3Bxf")
_RED, _AMBER, _GREEN, _CIRCLE = 1, 2, 3, 1
_DARK_OR_FLASHING = (1, 3)


def _decode(data: bytes, has_predictions: bool) -> tuple[int, dict[int, str]]:
    lights = {}
    with reading(data, topics.LIGHTS) as message:
        seconds, nanoseconds = message.unpack(STAMP, 4)
        for _ in range(message.count()):
            (signal,), elements = message.unpack(_ID, 8), message.take(_ELEMENT.size * message.count())
            lit = {
                (colour, shape)
                for colour, shape, status, _ in _ELEMENT.iter_unpack(elements)
                if status not in _DARK_OR_FLASHING
            }
            if lit & {(_RED, _CIRCLE), (_AMBER, _CIRCLE)} and all(colour != _GREEN for colour, _ in lit):
                lights[signal] = "red" if (_RED, _CIRCLE) in lit else "amber"
            for _ in range(message.count() if has_predictions else 0):
                message.unpack(STAMP, 4)
                message.take(_ELEMENT.size * message.count() + 4)
                message.text()
        message.finish(padding=3)
    return seconds * NANOSECONDS + nanoseconds, lights


def decode_lights(data: bytes) -> tuple[int, dict[int, str]]:
    """The stamp, and the groups that are `red` or `amber`. One with a green arrow is neither, as some may go."""
    try:
        return _decode(data, has_predictions=False)
    except CastnetError:
        return _decode(data, has_predictions=True)
