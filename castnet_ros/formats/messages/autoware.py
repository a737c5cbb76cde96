"""Autoware's tracked and predicted objects as bytes."""

from __future__ import annotations

import hashlib
import re
import struct
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from castnet_ros.formats.messages.cdr import NANOSECONDS, Header, Reader, Writer, reading
from castnet_ros.formats.messages.poses import quaternion_of, yaw_of
from castnet_ros.formats.messages.topics import AUTOWARE_OBJECTS
from castnet_ros.scene.frame import Frame, ObjectClass
from castnet_ros.scene.geometry import Array, rotate, wrap
from castnet_ros.scene.prediction import Prediction
from castnet_ros.scene.scene import STEP_S

# Pose, twist and acceleration, each with its covariance, are 127 float64 in a row.
_KINEMATICS = 127
_POSITION, _ORIENTATION, _LINEAR, _ACCELERATION = slice(0, 3), slice(3, 7), slice(43, 45), slice(85, 87)
_CLASSIFICATION = struct.Struct("<Bxxxf")
_ANIMAL, _CYLINDER, _POLYGON = 8, 1, 2
_UNAVAILABLE, _AVAILABLE = 0, 2
_HEIGHT_M = 1.6


class _Parts(NamedTuple):
    """An object's fields, as they were on the wire."""

    identity: bytes  # the UUID
    existence: bytes
    classes: tuple[tuple[int, float], ...]  # label and probability
    kinematics: bytes
    availability: int
    shape: bytes
    footprint: bytes
    dimensions: bytes


@dataclass(frozen=True)
class Originals:
    """What predictions hand on unchanged, for each object of a message."""

    parts: list[_Parts]
    kinematics: Array  # (N, 127)


def _parts(message: Reader) -> _Parts:
    return _Parts(
        identity=message.take(16),
        existence=message.take(4, 4),
        classes=tuple(_CLASSIFICATION.iter_unpack(message.take(_CLASSIFICATION.size * message.count()))),
        kinematics=message.take(8 * _KINEMATICS, 8),
        availability=message.take(2)[0],
        shape=message.take(1),
        footprint=message.take(12 * message.count()),
        dimensions=message.take(24, 8),
    )


def _label(classes: tuple[tuple[int, float], ...]) -> int:
    label = max(classes, key=lambda entry: entry[1], default=(0, 0.0))[0]
    return ObjectClass.PEDESTRIAN if label == _ANIMAL else label


def decode_objects(data: bytes) -> tuple[Header, Frame, Originals]:
    """A `TrackedObjects` message. The frame's time is left at 0, and an object with NaN in it has NaN as its place."""
    with reading(data, AUTOWARE_OBJECTS) as message:
        header = message.header()
        parts = [_parts(message) for _ in range(message.count())]
        message.finish()
    kinematics = np.frombuffer(b"".join(each.kinematics for each in parts), "<f8").reshape(-1, _KINEMATICS)
    size = np.frombuffer(b"".join(each.dimensions for each in parts), "<f8").reshape(-1, 3)[:, :2].copy()
    for row, each in enumerate(parts):
        if each.shape[0] == _CYLINDER:
            size[row, 1] = size[row, 0]
        elif each.shape[0] == _POLYGON:
            size[row] = (
                np.ptp(np.frombuffer(each.footprint, "<f4").reshape(-1, 3)[:, :2], axis=0) if each.footprint else 0
            )
    whole = np.isfinite(np.column_stack([kinematics[:, :7], kinematics[:, _LINEAR], size])).all(axis=1)
    with np.errstate(invalid="ignore", over="ignore"):
        yaw = yaw_of(kinematics[:, _ORIENTATION])
        velocity = rotate(kinematics[:, _LINEAR], yaw)  # the twist is in the object's own frame
    frame = Frame.of(
        0,
        [each.identity.hex() for each in parts],
        np.where(whole[:, None], kinematics[:, :2], np.nan),
        yaw=np.where([each.availability != _UNAVAILABLE for each in parts], yaw, np.nan),
        velocity=velocity,
        size=size,
        object_class=[_label(each.classes) for each in parts],
        z=kinematics[:, 2],
    )
    return header, frame, Originals(parts, kinematics)


def _start(message: Writer, parts: _Parts, kinematics: Array) -> None:
    message.put(parts.identity)
    message.put(parts.existence, 4)
    message.count(len(parts.classes))
    message.put(b"".join(_CLASSIFICATION.pack(*entry) for entry in parts.classes))
    message.put(kinematics.tobytes(), 8)


def _end(message: Writer, parts: _Parts, footprint: bytes) -> None:
    message.put(parts.shape)
    message.count(len(footprint) // 12)
    message.put(footprint)
    message.put(parts.dimensions, 8)


def uuid_of(track_id: str) -> bytes:
    """The UUID that an id of 32 hex digits spells, or else one made from the id."""
    if re.fullmatch(r"[0-9a-f]{32}", track_id):
        return bytes.fromhex(track_id)
    return hashlib.sha256(track_id.encode(errors="backslashreplace")).digest()[:16]


def encode_objects(header: Header, frame: Frame) -> bytes:
    """A `TrackedObjects` message. The type cannot say that a velocity is missing, so give every one."""
    yaw, kinematics = np.nan_to_num(frame.yaw), np.zeros((len(frame), _KINEMATICS), "<f8")
    kinematics[:, _POSITION], kinematics[:, _ORIENTATION] = np.column_stack([frame.xy, frame.z]), quaternion_of(yaw)
    kinematics[:, _LINEAR] = rotate(frame.velocity, -yaw)
    message = Writer()
    message.header(header)
    message.count(len(frame))
    for row, name in enumerate(frame.track_id):
        classes, dimensions = (
            ((int(frame.object_class[row]), 1.0),),
            struct.pack("<3d", *frame.size[row], _HEIGHT_M),
        )
        parts = _Parts(uuid_of(name), struct.pack("<f", 1), classes, b"", 0, b"\0", b"", dimensions)
        _start(message, parts, kinematics[row])
        message.put(bytes([_UNAVAILABLE if np.isnan(frame.yaw[row]) else _AVAILABLE, False]))
        _end(message, parts, b"")
    return message.finish()


def _turned(footprint: bytes, angle: float) -> bytes:
    points = np.frombuffer(footprint, "<f4").reshape(-1, 3).copy()
    points[:, :2] = rotate(points[:, :2], np.array(angle))
    return points.tobytes()


def encode_predictions(header: Header, originals: Originals, prediction: Prediction, xy: Array, yaw: Array) -> bytes:
    """The `PredictedObjects` message for paths (N, K, P, 2) with headings (N, K, P) that start at the present.

    Objects that the tracked message did not hold, as the ego, are left out. Where a heading was
    put right, the pose turns with it, and the twist and the footprint keep their place in the world.
    """
    own = np.flatnonzero(prediction.scene.rows < len(originals.parts))
    rows, heading = prediction.scene.rows[own], prediction.scene.yaw[own]
    kinematics = originals.kinematics[rows]
    turn = wrap(yaw_of(kinematics[:, _ORIENTATION]) - heading)
    length = np.linalg.norm(kinematics[:, _ORIENTATION], axis=1)
    changed = (np.abs(turn) > 1e-6) | (np.abs(length - 1) > 1e-3)
    kinematics[changed, _ORIENTATION] = quaternion_of(heading[changed])
    for vector in (_LINEAR, _ACCELERATION):
        kinematics[changed, vector] = rotate(kinematics[changed, vector], turn[changed])

    # A path's count of poses comes before its padding, so each record ends with the next one's count.
    modes, steps = xy.shape[1:3]
    layout = np.dtype([("poses", "<f8", (steps, 7)), ("step", "<i4", 2), ("confidence", "<f4"), ("next", "<u4")])
    paths = np.zeros((len(own), modes), layout)
    poses = paths["poses"]
    poses[..., :2], poses[..., 2] = xy[own], kinematics[:, 2, None, None]
    poses[..., 3:] = quaternion_of(yaw[own])
    poses[:, :, 0, 3:] = kinematics[:, None, _ORIENTATION]
    paths["step"] = divmod(round(STEP_S * NANOSECONDS), NANOSECONDS)
    paths["confidence"], paths["next"] = prediction.probability[own], steps

    message = Writer()
    message.header(header)
    message.count(len(own))
    for number, parts in enumerate(originals.parts[row] for row in rows):
        _start(message, parts, kinematics[number])
        message.put(struct.pack("<2I", modes, steps))
        message.put(paths[number].tobytes()[:-4], 8)
        _end(
            message,
            parts,
            _turned(parts.footprint, turn[number]) if changed[number] and parts.footprint else parts.footprint,
        )
    return message.finish()
