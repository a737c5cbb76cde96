"""Turns messages into frames, pictures and clouds. The nodes and the bag reader share it, so they agree."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from functools import partial

from castnet_ros.errors import CastnetError
from castnet_ros.formats.messages import autoware, ours, topics
from castnet_ros.formats.messages.cdr import NANOSECONDS, Header, reading
from castnet_ros.formats.messages.clouds import decode_cloud
from castnet_ros.formats.messages.images import decode_image
from castnet_ros.formats.messages.odometry import EgoTrack
from castnet_ros.formats.messages.topics import Message
from castnet_ros.formats.messages.transforms import Transforms
from castnet_ros.scene.camera import CameraImage
from castnet_ros.scene.cloud import Cloud
from castnet_ros.scene.frame import EGO_ID, Frame
from castnet_ros.scene.geometry import Array

_SWEEP_PERIOD_S = 0.15  # clouds that come faster add nothing to a grid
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
        self._transforms, self._fixed_frame = Transforms(), ""
        self._start_ns: int | None = None
        self._swept_s = dict.fromkeys(topics.SENSORS, -math.inf)

    def objects(self, message: Message) -> Received:
        """A message of either object type. One without a stamp has the time at which it came."""
        if message.kind == topics.AUTOWARE_OBJECTS:
            header, frame, originals = autoware.decode_objects(message.data)
        else:
            (header, frame), originals = ours.decode_objects(message.data), None
        if not frame.is_ego.any() and EGO_ID not in frame.track_id and (ego := self.ego.at(header)) is not None:
            frame = frame.joined(ego)
        return Received(header, self._timed(header, frame, message), originals)

    def predictions(self, message: Message) -> tuple[Received, Array]:
        """Our own predictions: their objects, and the paths of those."""
        header, frame, paths = ours.decode_predictions(message.data)
        return Received(header, self._timed(header, frame, message), None), paths

    def _timed(self, header: Header, frame: Frame, message: Message) -> Frame:
        stamp_ns, self._fixed_frame = header.stamp_ns or message.time_ns, header.frame_id
        if self._start_ns is None:
            self._start_ns = stamp_ns
            if any(name in header.frame_id for name in _MOVING_FRAMES):
                logging.getLogger(__name__).warning(
                    "the objects are in the frame `%s`, which seems to move with the vehicle. Predictions need "
                    "a fixed frame, such as map or odom.",
                    header.frame_id,
                )
        return replace(frame, time_s=(stamp_ns - self._start_ns) / NANOSECONDS)

    def _time_of(self, message: Message) -> float | None:
        """A sensor message's time on the frames' clock; None before the first frame."""
        if self._start_ns is None:
            return None
        with reading(message.data, topics.type_of(message.kind)) as reader:
            return ((reader.header().stamp_ns or message.time_ns) - self._start_ns) / NANOSECONDS

    def image(self, message: Message) -> CameraImage | None:
        """A message of either image type, not decoded yet; None before the first frame."""
        time_s = self._time_of(message)
        return None if time_s is None else CameraImage(time_s, partial(decode_image, message.kind, message.data))

    def add_transform(self, message: Message) -> None:
        """Take a message of TF, static TF or odometry, to place clouds with."""
        if message.kind == topics.ODOMETRY:
            self._transforms.add_odometry(message.data)
        else:
            self._transforms.add(message.data, static=message.kind == topics.STATIC_TF)

    def cloud(self, message: Message) -> Cloud | None:
        """A lidar's or a radar's message; None before the first frame, and right after another of its kind."""
        sensor = topics.SENSORS[message.kind]
        try:
            time_s = self._time_of(message)
            if time_s is None or 0 <= time_s - self._swept_s[message.kind] < _SWEEP_PERIOD_S:
                return None
            cloud = decode_cloud(message.data, sensor, time_s, self._transforms, self._fixed_frame)
        except CastnetError as error:
            raise CastnetError(f"a {sensor} cloud is skipped: {error}") from error
        self._swept_s[message.kind] = time_s
        return cloud
