"""Turns messages into frames and pictures. The node and the bag reader share it, so they agree."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import partial

from castnet_ros.formats.messages import autoware, ours
from castnet_ros.formats.messages.cdr import NANOSECONDS, Header, reading
from castnet_ros.formats.messages.images import decode_image
from castnet_ros.formats.messages.odometry import EGO_ID, EgoTrack
from castnet_ros.formats.messages.topics import AUTOWARE_OBJECTS, Message
from castnet_ros.scene.camera import CameraImage
from castnet_ros.scene.frame import Frame

_MOVING_FRAMES = ("base_link", "base_footprint", "velodyne", "lidar", "camera", "radar", "sensor")


@dataclass(frozen=True)
class Received:
    """A frame, with what an answer to it needs."""

    header: Header
    frame: Frame
    originals: autoware.Originals | None


class Inbox:
    """Counts time from the first frame, and adds the ego from odometry to frames that have none."""

    def __init__(self) -> None:
        self.ego = EgoTrack()
        self._start_ns: int | None = None

    def objects(self, message: Message) -> Received:
        """A message of either object type. One without a stamp has the time at which it came."""
        if message.kind == AUTOWARE_OBJECTS:
            header, frame, originals = autoware.decode_objects(message.data)
        else:
            (header, frame), originals = ours.decode_objects(message.data), None
        stamp_ns = header.stamp_ns or message.time_ns
        if self._start_ns is None:
            self._start_ns = stamp_ns
            if any(name in header.frame_id for name in _MOVING_FRAMES):
                logging.getLogger(__name__).warning(
                    "the objects are in the frame `%s`, which seems to move with the vehicle. Predictions need "
                    "a fixed frame, such as map or odom.",
                    header.frame_id,
                )
        if not frame.is_ego.any() and EGO_ID not in frame.track_id and (ego := self.ego.at(header)) is not None:
            frame = frame.joined(ego)
        return Received(header, replace(frame, time_s=(stamp_ns - self._start_ns) / NANOSECONDS), originals)

    def image(self, message: Message) -> CameraImage | None:
        """A message of either image type, not decoded yet; None before the first frame."""
        if self._start_ns is None:
            return None
        with reading(message.data, message.kind) as reader:
            stamp_ns = reader.header().stamp_ns or message.time_ns
        return CameraImage((stamp_ns - self._start_ns) / NANOSECONDS, partial(decode_image, message.kind, message.data))
